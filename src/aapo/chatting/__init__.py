"""`aapo chat`, which tries a model with the prompts and tools of its run."""
