"""`aapo compare`: a grid of settings, over seeds."""
