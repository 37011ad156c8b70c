"""Compares saved runs: in the terminal, as a CSV, and on one HTML page."""
