"""Computing the scores of a set of problems, and their confidence intervals."""
