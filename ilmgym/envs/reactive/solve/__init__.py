"""How the optima of the models are found."""
