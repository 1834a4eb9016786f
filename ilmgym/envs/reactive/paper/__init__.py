"""El-Samahy's figures, recomputed."""
