"""Gymnasium environments for electricity markets in which every decision has a computed optimum."""

from ilmgym.errors import InputError

__all__ = ["InputError"]
