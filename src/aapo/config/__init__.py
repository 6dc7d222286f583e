"""The settings of every command. Each setting has one flat name, which is the same in YAML, Python and flags."""
