"""The seasonal auction of reactive power and its hourly dispatch (El-Samahy 2008)."""

from ilmgym.exports import lazily

__all__ = ["Awards", "ReactiveBidding", "ReactiveDispatch", "clear_dispatch", "clear_procurement"]

__getattr__ = lazily(
    __name__,
    {
        "model.procurement": ["Awards"],
        "env.bidding": ["ReactiveBidding"],
        "env.dispatch": ["ReactiveDispatch"],
        "clear": ["clear_dispatch", "clear_procurement"],
    },
)
