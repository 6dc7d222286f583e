"""`aapo eval` and `aapo grade`: scoring a model on benchmarks, and grading completions that users bring."""
