"""Models, their priors and bounds, and the built-in systems."""
