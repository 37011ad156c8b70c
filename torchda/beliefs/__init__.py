"""Ways to hold uncertainty."""
