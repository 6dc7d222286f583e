"""The settings of `aapo compare`, on top of those of training."""

from typing import Annotated, Any

from pydantic import Field

from aapo.config.base import Listed, PathText, Settings, setting

# The paper's ablations. It replaced the 1.5B model's reference every 20 steps.
GRIDS: dict[str, dict[str, dict[str, Any]]] = {
    "margin-clip": {"clipped": {"margin_clip": True}, "unclipped": {"margin_clip": False}},
    "reference-update": {"frozen": {"reference_update_steps": 0}, "updated": {"reference_update_steps": 20}},
    "group-size": {f"G={size}": {"num_generations": size} for size in (6, 2, 10)},
}


class CompareSettings(Settings):
    algorithms: Annotated[list[str], Listed] = setting([], "Algorithms to compare")
    grid: PathText | None = setting(None, f"A YAML file of named arms, or one of {', '.join(GRIDS)}")
    vary: list[str] = setting([], "A setting and its values, as name=a,b; may be repeated")
    seeds: Annotated[list[Annotated[int, Field(ge=0)]], Listed] = setting([0, 1, 2], "Seeds of each arm", min_length=1)
