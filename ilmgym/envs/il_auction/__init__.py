"""ILAuction."""
