"""Problems that are generated instead of read."""
