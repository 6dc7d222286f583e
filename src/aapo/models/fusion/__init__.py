"""Replacing a model's layers with fused equivalents."""
