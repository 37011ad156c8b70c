"""One module for each paper. Its PARTS print tables, and save figures through a Bench."""
