"""Running generated code in a child process, under limits, and out of reach of the user's files and network."""
