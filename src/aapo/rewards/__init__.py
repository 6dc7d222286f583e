"""Scoring completions. A `Scorer` sums the built-in rewards in `builtin.py` and the users' own in `custom.py`."""
