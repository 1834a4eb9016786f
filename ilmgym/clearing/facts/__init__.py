"""Congestion management by demand response and FACTS devices (Yousefi et al. 2012)."""
