"""Refusing answers that match the gold answer without solving the problem."""
