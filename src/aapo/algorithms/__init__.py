"""Advantages, token losses and normalisers: pure tensor code, with no model and no I/O."""
