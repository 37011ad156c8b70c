"""The text of the compiled cycle: the shared files, then one kind of belief, then one filter."""
