"""What the migrations need from the settings and the run folder. Importing those classes would make a cycle."""

from pathlib import Path
from typing import Any, Protocol, Self, TypeVar


class FrozenSettings(Protocol):
    """The part of `config.base.ModelSettings` that is used here."""

    @property
    def model_fields_set(self) -> set[str]:
        """The names of the settings that were given, and not left at their defaults."""

    @property
    def reader_version(self) -> int: ...

    def replace(self, **changes: object) -> Self: ...


AnySettings = TypeVar("AnySettings", bound=FrozenSettings)


class StoredRun(Protocol):
    """The part of `runs.folder.RunFolder` that is used here."""

    path: Path

    def has_begun(self) -> bool: ...

    def read_record(self) -> dict[str, Any]: ...

    def read_config(self) -> dict[str, Any]: ...
