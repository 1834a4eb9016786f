"""ReserveBidding and ReserveAuction."""
