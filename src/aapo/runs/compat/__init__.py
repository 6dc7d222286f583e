"""Everything that only folders written by an earlier release need. Each module is named for what it migrates.

A run, an evaluation or a comparison must go on as it began, whichever release began it. The rest of the package
knows nothing of earlier releases beyond its calls into this one. tests/stored/ holds a sample of each format.
"""
