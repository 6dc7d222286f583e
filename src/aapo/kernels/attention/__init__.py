"""Attention over packed sequences, with one backend in each file."""
