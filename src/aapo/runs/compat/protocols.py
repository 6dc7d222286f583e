"""What the migrations need from the settings, whose package is above this one and so cannot be imported."""

from typing import Protocol, Self, TypeVar


class FrozenSettings(Protocol):
    """The part of `config.base.ModelSettings` that is used here."""

    @property
    def model_fields_set(self) -> set[str]:
        """The names of the settings that were given, and not left at their defaults."""

    @property
    def reader_version(self) -> int:
        """The version of the rules that turn rows into prompts."""

    def replace(self, **changes: object) -> Self:
        """Return a copy with these values, which are not validated. They count as given by the user."""


AnySettings = TypeVar("AnySettings", bound=FrozenSettings)
