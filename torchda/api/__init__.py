"""What users call: each function joins a run to its results."""
