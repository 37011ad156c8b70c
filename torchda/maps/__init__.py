"""Approximations of the conditional expectation E[q | y]."""
