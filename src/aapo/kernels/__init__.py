"""Fast implementations of tensor operations. Each is tested against a plain one before it is used."""
