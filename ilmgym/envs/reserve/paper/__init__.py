"""Wu's figures of chapter 3, recomputed."""
