"""The driver: records, checkpoints and warnings around the time loop, twin experiments, and processes."""
