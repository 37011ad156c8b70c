"""The one step, the one time loop, and the protocols that filters follow."""
