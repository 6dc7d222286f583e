"""Finding the final answer in a completion.

`reasoning` strips the model's reasoning, and `final_answer` reads what is left. That looks for boxes, tags and JSON,
and otherwise leaves the reply to `unboxed`, which tries `answer_lines` and then `unmarked`. Guesses that are offered
together are joined with " , ", so that a hedge becomes a list and fails the comparison with the gold.

Every search is over a bounded stretch of text, so the time taken is linear in the completion's length.
"""
