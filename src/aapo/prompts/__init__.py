"""From a problem to prompt tokens, through the chat template."""
