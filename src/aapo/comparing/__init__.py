"""`aapo compare`: training a grid of settings over several seeds, and comparing the results."""
