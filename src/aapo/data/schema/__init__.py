"""From rows to problems: which column is the question, and which is the answer."""
