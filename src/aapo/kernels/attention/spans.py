"""Where prompts and completions lie in a packed row."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """One prompt, and straight after it the completions that continue it."""

    prompt: slice
    completions: list[slice]
    stem: int = 0  # tokens at the start of the row that come before the prompt

    @property
    def blocks(self) -> list[slice]:
        return [self.prompt, *self.completions]
