"""The folders that runs, evaluations and comparisons write, and how they are read back."""
