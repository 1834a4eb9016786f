"""Market mechanisms: offers in, an immutable result out."""
