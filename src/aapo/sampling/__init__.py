"""Samplers take prompt tokens and give completion tokens."""
