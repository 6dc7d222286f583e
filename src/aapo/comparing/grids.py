"""Which arms a comparison has. An arm is a name and the settings that it changes."""

from itertools import product
from typing import Any

from aapo.config.comparison import GRIDS, CompareSettings
from aapo.errors import AapoError, did_you_mean
from aapo.runs.comparisons import folder_name
from aapo.utils.paths import user_path
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_yaml

Arms = dict[str, dict[str, Any]]


def make_arms(settings: CompareSettings) -> Arms:
    """Every combination of the algorithms, the grid and the varied settings."""
    axes = [{name: {"algorithm": name} for name in settings.algorithms}] if settings.algorithms else []
    axes += [_read_grid(settings.grid)] if settings.grid else []
    for varied in settings.vary:
        name, _, values = varied.replace(" ", "").partition("=")
        if not values:
            raise AapoError(f"vary cannot be '{varied}'. Write it as learning_rate=1e-6,1e-5.")
        name = name.replace("-", "_")
        axes.append({f"{name}={value}": {name: value} for value in values.split(",")})
    if not axes:
        raise AapoError("There is nothing to compare. Give --algorithms, --grid or --vary.")
    arms = {
        " ".join(names): {
            key: value for axis, name in zip(axes, names, strict=True) for key, value in axis[name].items()
        }
        for names in product(*axes)
    }
    if len(set(map(folder_name, arms))) < len(arms):
        raise AapoError("Two arms have names that differ only in case or punctuation. Rename one.")
    if any(changes.keys() & {"seed", "output_dir"} for changes in arms.values()):
        raise AapoError("An arm cannot set seed or output_dir. Use --seeds and --output-dir.")
    return arms


def _read_grid(grid: str) -> Arms:
    if grid in GRIDS:
        return GRIDS[grid]
    if not user_path(grid).is_file():
        raise AapoError(f"There is no grid or file '{grid}'.{did_you_mean(grid, GRIDS)} Built in: {', '.join(GRIDS)}.")
    arms = parse_yaml(read_text(grid), grid)
    if not isinstance(arms, dict) or not arms or not all(isinstance(changes or {}, dict) for changes in arms.values()):
        raise AapoError(f"{grid} is not a grid. Write a line for each arm, as in 'plain: {{algorithm: grpo}}'.")
    return {str(name): changes or {} for name, changes in arms.items()}
