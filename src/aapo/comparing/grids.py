"""Working out the arms of a comparison. An arm is a name and the settings that it changes."""

from itertools import product
from typing import Any

from aapo.config.comparison import GRIDS, CompareSettings
from aapo.errors import AapoError, did_you_mean
from aapo.runs.comparisons import arm_folder_name
from aapo.utils.paths import user_path
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_yaml

# This maps each arm's name to the settings that it changes.
Grid = dict[str, dict[str, Any]]


def make_arms(settings: CompareSettings) -> Grid:
    """Return an arm for every combination of the algorithms, the grid's entries and the varied settings."""
    axes = []
    if settings.algorithms:
        axes.append({name: {"algorithm": name} for name in settings.algorithms})
    if settings.grid:
        axes.append(_read_grid(settings.grid))
    axes += [_parse_vary(text) for text in settings.vary]
    if not axes:
        raise AapoError("There is nothing to compare. Give --algorithms, --grid or --vary.")
    arms = {}
    for combination in product(*(axis.items() for axis in axes)):
        arm_name = " ".join(name for name, _ in combination)
        arms[arm_name] = {setting: value for _, changes in combination for setting, value in changes.items()}
    if len({arm_folder_name(name) for name in arms}) < len(arms):
        raise AapoError("Two arms have names that differ only in case or punctuation. Rename one.")
    if any(changes.keys() & {"seed", "output_dir"} for changes in arms.values()):
        raise AapoError("An arm cannot set seed or output_dir. Use --seeds and --output-dir.")
    return arms


def _parse_vary(text: str) -> Grid:
    """Parse one --vary argument: "beta=0,1" gives the arms "beta=0" and "beta=1"."""
    setting, _, values = text.replace(" ", "").partition("=")
    if not values:
        raise AapoError(f"vary cannot be '{text}'. Write it as learning_rate=1e-6,1e-5.")
    setting = setting.replace("-", "_")
    return {f"{setting}={value}": {setting: value} for value in values.split(",")}


def _read_grid(grid: str) -> Grid:
    """Return the built-in grid of this name, or else read the YAML file at this path."""
    if grid in GRIDS:
        return GRIDS[grid]
    if not user_path(grid).is_file():
        raise AapoError(f"There is no grid or file '{grid}'.{did_you_mean(grid, GRIDS)} Built in: {', '.join(GRIDS)}.")
    arms = parse_yaml(read_text(grid), grid)
    if not isinstance(arms, dict) or not arms or not all(isinstance(changes or {}, dict) for changes in arms.values()):
        raise AapoError(f"{grid} is not a grid. Write a line for each arm, as in 'plain: {{algorithm: grpo}}'.")
    return {str(name): changes or {} for name, changes in arms.items()}
