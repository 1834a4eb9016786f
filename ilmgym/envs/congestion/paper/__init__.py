"""Wu's figures of chapters 5 to 7, recomputed."""
