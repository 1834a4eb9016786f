"""Interruptible customers in peak periods, under budgets of calls (Liao, Chen and Chen 2011)."""

from ilmgym.exports import lazily

__all__ = ["PeakDispatch", "clear_peak"]

__getattr__ = lazily(__name__, {"env": ["PeakDispatch"], "clear": ["clear_peak"]})
