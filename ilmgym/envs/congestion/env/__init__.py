"""The environments: relief of congestion, and of voltage or transient instability."""
