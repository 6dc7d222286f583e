"""Reading files, folders, hub datasets and Python objects into numbered rows."""
