"""Plumbing that knows nothing about training: files, the console and the hub."""
