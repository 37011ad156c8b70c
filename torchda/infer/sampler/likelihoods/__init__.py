"""Ways to find how likely a record is, given the unknowns. One file for each."""
