"""Turning a problem into prompt tokens, through the chat template."""
