"""What the families of markets share."""
