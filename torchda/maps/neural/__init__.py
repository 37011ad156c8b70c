"""The neural map. Only `fitting` imports Lightning, and only when a network is trained."""
