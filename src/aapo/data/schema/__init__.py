"""Turning rows into problems: finding the question and the answer among the columns. Start at `reader.Reader.read`."""
