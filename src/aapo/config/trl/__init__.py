"""Translating recipes and scripts written for TRL into our settings."""
