"""Finds out which fast paths a model can use, by testing them at start-up. Start with fast_path.py."""
