"""The traced program of a model, the one walker that reads it, and what it is lowered to."""
