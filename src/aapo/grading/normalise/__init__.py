"""Rewriting answers into standard forms before they are compared."""
