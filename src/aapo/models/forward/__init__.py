"""The forward pass of training: from prompts and completions to log-probabilities."""
