"""Reading a dataset into problems. `io` turns a source into rows, and `schema` turns each row into a problem."""
