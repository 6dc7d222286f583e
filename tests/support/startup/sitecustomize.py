"""Python runs this in each process that a test starts. Their time goes mostly on imports, which make little garbage."""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)  # The collection at exit would walk every object once more.
