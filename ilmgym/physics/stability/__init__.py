"""Voltage stability and transient stability."""
