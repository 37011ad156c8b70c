"""Filters that hold polynomial chaos expansions."""
