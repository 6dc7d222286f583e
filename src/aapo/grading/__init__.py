"""One grader, behind the accuracy reward, evaluation and `aapo grade`."""
