"""The auction's inputs: offers and networks, ILAuction's hours, and their calibration."""
