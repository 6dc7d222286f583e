"""The settings of `aapo compare`, on top of those of training."""

from typing import Annotated, Any

from pydantic import Field

from aapo.config.base import Settings
from aapo.config.fields import CommaSeparated, PathText, Section, setting

# These are the paper's ablations. The paper replaced the 1.5B model's reference every 20 steps.
GRIDS: dict[str, dict[str, dict[str, Any]]] = {
    "margin-clip": {"clipped": {"margin_clip": True}, "unclipped": {"margin_clip": False}},
    "reference-update": {"frozen": {"reference_update_steps": 0}, "updated": {"reference_update_steps": 20}},
    "group-size": {f"G={size}": {"num_generations": size} for size in (6, 2, 10)},
}


class CompareSettings(Settings):
    """Which arms to train. An arm is a name with the settings that it changes."""

    algorithms: Annotated[list[str], CommaSeparated] = setting([], Section.COMPARISON, "Algorithms to compare.")
    grid: PathText | None = setting(
        None, Section.COMPARISON, f"A YAML file that gives each arm's name and settings, or one of {', '.join(GRIDS)}."
    )
    vary: list[str] = setting(
        [], Section.COMPARISON, "A setting and the values to compare, as name=a,b. The flag may be repeated."
    )
    seeds: Annotated[list[Annotated[int, Field(ge=0)]], CommaSeparated] = setting(
        [0, 1, 2], Section.COMPARISON, "Seeds with which each arm is trained.", min_length=1
    )
