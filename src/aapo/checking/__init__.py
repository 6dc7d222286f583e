"""`aapo check`: testing, on this machine, that training computes what the model's own forward pass computes."""
