"""The time loop, and what it records and scores."""
