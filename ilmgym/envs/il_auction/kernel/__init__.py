"""The auction's compiled search, which is tested against `model.relief_programme`."""
