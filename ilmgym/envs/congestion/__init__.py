"""CongestionRelief, VoltageStability and TransientStability."""
