"""Running generated code in a child process, under limits and, where possible, away from files and the network."""
