"""Finding out, by testing them at start-up, which fast paths a model can use."""
