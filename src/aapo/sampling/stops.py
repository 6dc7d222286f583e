"""Strings that end a completion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

# A token's text can depend on its neighbours, so a few more tokens are decoded than a stop string can span.
_CONTEXT_TOKENS = 4


@dataclass(frozen=True)
class StopStrings:
    """The `stop` setting, with the decoder that is needed to find its strings in token ids."""

    strings: tuple[str, ...]
    decode: Callable[[Sequence[int]], str] = field(compare=False, repr=False)

    @classmethod
    def from_strings(cls, strings: Sequence[str], decode: Callable[[Sequence[int]], str]) -> "StopStrings | None":
        """Return a `StopStrings` of these strings, sorted and without repeats, or None if there are none."""
        return cls(tuple(sorted(set(strings))), decode) if strings else None

    def is_completed_by(self, ids: Sequence[int]) -> bool:
        """Return whether the last token completes a stop string, given that no earlier one did."""
        # Each token holds at least one byte.
        longest_in_tokens = max(len(string.encode(errors="replace")) for string in self.strings)
        text = self.decode(ids[-longest_in_tokens - _CONTEXT_TOKENS :])
        return any(string in text for string in self.strings)
