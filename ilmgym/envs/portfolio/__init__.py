"""A season of interruptible contracts, in which calls run out and customers tire."""

from ilmgym.exports import lazily

_HOMES = {
    "env.market": ["ContractPortfolio"],
    "env.policy": ["SharedPolicy"],
    "clear": ["clear_portfolio"],
}
__all__ = [name for names in _HOMES.values() for name in names]
__getattr__ = lazily(__name__, _HOMES)
