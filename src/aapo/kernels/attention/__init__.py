"""Attention over packed sequences. Start with types.py; transformers_hook.py connects the backends to a model."""
