"""Price and load series, as markets and system operators export them."""
