"""Benchmarks, and scores with intervals."""
