"""Everything that only folders written by an earlier release need."""
