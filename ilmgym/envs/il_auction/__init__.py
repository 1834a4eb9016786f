"""The auction of interruptible load that relieves congestion (Tuan et al. 2005)."""

from ilmgym.exports import lazily

__all__ = ["ILAuction", "clear_il_auction"]
__getattr__ = lazily(__name__, {"env": ["ILAuction"], "clear": ["clear_il_auction"]})
