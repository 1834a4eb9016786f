"""The built-in markets, in a folder for each family."""
