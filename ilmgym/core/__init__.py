"""What a market is, and the adapters that give each one every interface."""
