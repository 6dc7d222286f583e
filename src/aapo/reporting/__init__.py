"""Showing a run: the HTML page, and outside trackers."""
