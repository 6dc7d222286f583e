"""Translating recipes and scripts that were written for TRL into aapo's settings."""
