"""The loop, the update and the optimiser. Start at trainer.py."""
