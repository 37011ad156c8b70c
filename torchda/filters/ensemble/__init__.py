"""Filters whose belief is an ensemble."""
