"""Module paths of release 0.1, kept for the programs that import them."""
