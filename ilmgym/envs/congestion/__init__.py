"""An operator keeps an AC network secure by curtailment and redispatch (Wu 2008, chapters 5-7)."""

from ilmgym.exports import lazily

__all__ = [
    "CongestionRelief",
    "TransientStability",
    "TransientStabilityV0",
    "VoltageStability",
    "clear_congestion",
]
__getattr__ = lazily(
    __name__,
    {
        "clear": ["clear_congestion"],
        "env.relief": ["CongestionRelief"],
        "env.stability": ["TransientStability", "TransientStabilityV0", "VoltageStability"],
    },
)
