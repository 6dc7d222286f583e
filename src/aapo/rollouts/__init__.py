"""From prompts to scored groups of rollouts, for training and evaluation alike. Start at types.py."""
