"""The neural map. Only `fitting`, `trainers` and `lightning_setup` import Lightning."""
