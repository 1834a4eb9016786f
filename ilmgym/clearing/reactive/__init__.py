"""Reactive power as an ancillary service (El-Samahy 2008): seasonal procurement, then dispatch."""
