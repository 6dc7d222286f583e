"""The model being trained, either replicated on every rank or sharded over them."""
