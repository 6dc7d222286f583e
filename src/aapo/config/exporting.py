"""The settings of `aapo export`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator

from aapo.config.base import Settings
from aapo.config.fields import PathText, Section, setting
from aapo.errors import AapoError


def _parse_step(value: object) -> object:
    """Convert "50" or "step-000050" to 50. Return "best" and None unchanged, and raise for any other text."""
    if value is None or value == "best":
        return value
    digits = str(value).removeprefix("step-")
    if not (digits.isascii() and digits.isdigit()):
        raise AapoError(f"step cannot be {value!r:.80}. Give a step's number, or best.")
    return int(digits)


class ExportSettings(Settings):
    output: PathText = setting(
        ..., Section.OUTPUT, "Folder to write the model to. It must be new, empty or an earlier export."
    )
    step: Annotated[int | Literal["best"] | None, BeforeValidator(_parse_step)] = setting(
        None,
        Section.MODEL,
        "Step of the checkpoint, or best for the best by the run's metric_for_best_model or held-out reward. "
        "By default, the newest.",
    )
    trust_remote_code: bool = setting(False, Section.MODEL, "Allow Python code that comes with the model to run.")
    push_to_hub: bool = setting(False, Section.OUTPUT, "Also upload the model to the Hugging Face hub.")
    hub_model_id: str | None = setting(
        None, Section.OUTPUT, "Repository to upload to. By default, the run's, or else one named after its folder."
    )
    hub_private_repo: bool | None = setting(
        None, Section.OUTPUT, "Make a new repository private. By default, the run's setting decides."
    )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings. If `output` is missing, raise an error that, unlike the usual one, suggests no recipe."""
        if "output" not in values:
            raise AapoError("output is not set. Give --output and the folder to write the model to.")
        return super().from_dict(values)
