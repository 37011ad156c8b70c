"""The fused CPU forecast: a model's right-hand side, traced and compiled together with the time stepping."""
