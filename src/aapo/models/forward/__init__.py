"""The forward pass of training, from prompts and completions to log-probabilities. Start with logprobs.py."""
