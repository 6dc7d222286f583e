"""Everything that is checked and worked out before a run loads its model: the data, the length and the memory."""
