"""The grader behind the accuracy reward, evaluation and `aapo grade`.

`grader.Grader` finds a reply's final answer (`extract`), rewrites it and the gold answer in a standard form
(`normalise`), tests whether the two are equal (`compare`), and refuses a match that only copies the question
(`anti_hack`). Comparisons that need SymPy run in worker processes (`pool`, `worker`), which enforce a time limit.

Throughout, "gold" is the data set's correct answer, "reply" is a completion without its reasoning, and "answer" is
what was extracted from the reply.
"""
