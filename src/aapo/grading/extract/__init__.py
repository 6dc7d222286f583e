"""Finding the final answer in a completion."""
