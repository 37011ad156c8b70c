"""Tables in; results, plots and TensorBoard out."""
