"""Settings: one flat name each, in YAML, Python and flags."""
