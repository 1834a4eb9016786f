"""The buyer's compiled search, which is tested against `model.rational_buyer`."""
