"""Playing policies, and measuring them against the reference."""
