"""Samplers turn prompt tokens into completion tokens. Start at types.py, which explains what each must do."""
