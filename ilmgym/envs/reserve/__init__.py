"""The reserve market, and loads that bid into it (Wu 2008, chapter 3)."""

from ilmgym.exports import lazily

_HOMES = {
    "env.auction": ["ReserveAuction"],
    "env.bidding": ["ReserveBidding"],
    "clear": ["clear_reserve_market"],
    "solve": ["clear_reserve"],
    "case": ["read_offers", "read_requirements"],
}
__all__ = [name for names in _HOMES.values() for name in names]
__getattr__ = lazily(__name__, _HOMES)
