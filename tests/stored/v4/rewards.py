def length(completions, **_):
    return [len(completion) / 10 for completion in completions]
