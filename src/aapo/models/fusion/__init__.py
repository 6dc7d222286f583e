"""Replaces the `forward` of a model's layers with fused equivalents."""
