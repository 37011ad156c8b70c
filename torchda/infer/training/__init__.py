"""Trains a `LearnedFilter` on simulated cycles."""
