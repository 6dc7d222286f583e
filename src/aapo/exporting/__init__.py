"""`aapo export`, which writes a checkpoint as a plain model folder."""
