"""PeakDispatch."""
