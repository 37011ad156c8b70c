"""Sets up and calls the filters' compiled twins, whose text is in `kernels/sources/cycle`."""
