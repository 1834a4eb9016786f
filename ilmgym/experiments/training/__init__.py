"""Training runs, self-play and sweeps."""
