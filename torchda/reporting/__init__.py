"""Results, files, plots and TensorBoard."""
