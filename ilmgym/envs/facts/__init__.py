"""Congestion relief by demand response and FACTS devices (Yousefi et al. 2012)."""

from ilmgym.exports import lazily

__all__ = ["FactsDispatch", "clear_facts"]

__getattr__ = lazily(__name__, {"env": ["FactsDispatch"], "clear": ["clear_facts"]})
