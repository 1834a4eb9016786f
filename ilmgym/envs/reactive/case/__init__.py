"""Parameters, files and defaults."""
