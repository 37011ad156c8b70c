"""Filters that hold a Taylor polynomial of Gaussian variables."""
