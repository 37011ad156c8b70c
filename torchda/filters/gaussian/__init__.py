"""Filters that hold a Gaussian."""
