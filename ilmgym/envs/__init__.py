"""The markets, and the adapters that give each of them every interface."""
