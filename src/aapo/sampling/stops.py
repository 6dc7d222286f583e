"""Strings that end a completion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

_CONTEXT = 4  # tokens before those that could hold a string, as a token's text can depend on its neighbours


@dataclass(frozen=True)
class StopStrings:
    strings: tuple[str, ...]
    decode: Callable[[Sequence[int]], str] = field(compare=False, repr=False)

    @classmethod
    def of(cls, strings: Sequence[str], decode: Callable[[Sequence[int]], str]) -> "StopStrings | None":
        return cls(tuple(sorted(set(strings))), decode) if strings else None

    def end(self, ids: Sequence[int]) -> bool:
        """Whether the last token completes a string, given that no earlier one did."""
        tokens = max(len(string.encode(errors="replace")) for string in self.strings)  # each holds a byte or more
        text = self.decode(ids[-tokens - _CONTEXT :])
        return any(string in text for string in self.strings)
