"""Showing a run to its user: the progress bar, warnings, the closing summary, trackers and the HTML report."""
