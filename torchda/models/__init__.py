"""Models, priors and the built-in systems."""
