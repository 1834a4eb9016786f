"""Congestion relief by curtailment and redispatch (Wu 2008, chapters 5 to 7)."""
