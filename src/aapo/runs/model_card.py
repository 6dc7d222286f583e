"""Writing the README of a trained model: how it was trained, what it scores, and how to use it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData
from huggingface_hub.errors import HFValidationError
from huggingface_hub.utils import validate_repo_id

from aapo.algorithms.presets import PRESETS
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.source import ModelSource
from aapo.runs.best_step import BestStepRule, Summary
from aapo.runs.compat.held_out_rows import read_held_out_rows
from aapo.runs.folder import RunFolder
from aapo.runs.usage_example import usage_example
from aapo.scores.intervals import Score
from aapo.utils.console import pluralise
from aapo.utils.markdown import code_block, inline_code, table
from aapo.utils.paths import user_path
from aapo.version import __version__

_BASE_CARD = "README.base.md"
_INHERITED_METADATA = ("license", "license_name", "license_link", "language")


@dataclass(frozen=True)
class Provenance:
    """Where a folder's weights come from."""

    run: RunFolder
    step: int
    published_recipe: dict[str, Any]  # config/published.py makes this, with no local path and no secret in it.


def write_model_card(folder: Path, source: ModelSource, base: str, provenance: Provenance) -> None:
    """Write the README.md of a model or an adapter. `base` is the hub id or the path of its base model.

    A README.md that is already in the folder is taken to be the starting model's. It is kept as README.base.md, for the
    terms of its licence, unless that file exists.
    """
    recipe, step = provenance.published_recipe, provenance.step
    name, algorithm = " ".join(recipe["model"].split()), recipe["algorithm"]
    is_adapter = (folder / ADAPTER_CONFIG).exists()
    subject = "This LoRA adapter gives" if is_adapter else "This is"
    method = f"reinforcement learning with the {inline_code(algorithm)} algorithm"
    if PRESETS[algorithm].is_supervised:
        method = "supervised training"
    sections = [
        f"# {inline_code(name)}, trained with aapo",
        f"{subject} {inline_code(name)} after {pluralise(step, 'step')} of {method}, in aapo {__version__}.",
    ]
    readme, inherited = folder / "README.md", {}
    if readme.exists():
        inherited = _read_inherited_metadata(readme)
        if not (folder / _BASE_CARD).exists():  # If aapo also trained the base, that file holds the terms.
            readme.replace(folder / _BASE_CARD)
        sections.append(f"[The starting model's card]({_BASE_CARD}) gives its terms. Its scores are not this model's.")

    summaries = read_held_out_rows(provenance.run)
    sections += ["## Scores", *_describe_scores(summaries, provenance)]
    sections += ["## Use", code_block(usage_example(folder, source, provenance.run, recipe), "python")]
    if recipe.get("tools") or recipe.get("environment_factory"):
        sections.append("It was trained with tools, which this example neither shows to it nor runs.")
    if recipe.get("agent"):
        sections.append("It was trained inside an agent, which this example does not run.")
    sections += ["## Recipe", *_describe_recipe(provenance)]

    results = [result for summary in summaries if summary["step"] == step for result in _eval_results(summary)]
    metadata = ModelCardData(
        base_model=base if _is_hub_id(base) else None,
        library_name="peft" if is_adapter else "transformers",
        pipeline_tag="text-generation",
        tags=["aapo", algorithm],
        model_name=f"{name}, trained with aapo" if results else None,
        eval_results=results or None,
        **inherited,
    )
    text = "\n\n".join([f"---\n{metadata.to_yaml()}\n---", *sections]) + "\n"
    readme.write_text(text, encoding="utf-8", errors="backslashreplace")


def _read_inherited_metadata(readme: Path) -> dict[str, Any]:
    """Return the licence and language fields of a model card, or an empty dict if it is not a valid card."""
    with suppress(ValueError, yaml.YAMLError):  # The README need not be a valid card.
        metadata = ModelCard.load(readme, ignore_metadata_errors=True).data.to_dict()
        return {key: metadata[key] for key in _INHERITED_METADATA if key in metadata}
    return {}


def _is_hub_id(name: str) -> bool:
    """Return whether the name has the form of a hub id and is not a local path. The hub is not asked."""
    try:
        validate_repo_id(name)
    except HFValidationError:
        return False
    return not user_path(name).exists()


def _describe_scores(summaries: Sequence[Summary], provenance: Provenance) -> list[str]:
    """Return the paragraphs that compare each held-out set's scores at this step with those at the start."""
    step, recipe = provenance.step, provenance.published_recipe
    at_step = [summary for summary in summaries if summary["step"] == step]
    if not at_step:
        return [f"Step {step} was not scored on held-out problems."]
    at_start = {summary["name"]: summary for summary in summaries if summary["step"] == 0}
    paragraphs = ["These are held-out scores with 95% intervals. Each change is paired by problem."]
    for summary in at_step:
        before, differences = _format_scores(at_start.get(summary["name"], {})), summary.get("differences", {})
        changes = {name: f"{Score(**score):+.3f}" for name, score in differences.items()}
        rows = [
            [inline_code(name), before.get(name, ""), after, changes.get(name, "")]
            for name, after in _format_scores(summary).items()
        ]
        size = f"{pluralise(summary['problems'], 'problem')}, with {pluralise(summary['samples'], 'sample')} of each"
        paragraphs.append(f"{inline_code(summary['name'])} has {size}.")
        paragraphs.append(table(["Score", "Before", f"After step {step}", "Change"], rows))
        if not before:
            paragraphs.append(
                "This set or its rewards were changed or added during the run, so it has no score before."
            )

    rule = BestStepRule(recipe.get("metric_for_best_model"), recipe.get("greater_is_better"))
    best, candidates = rule.find(summaries), rule.values_by_step(summaries).keys() - {0}
    if best and best.step == step and len(candidates) > 1:
        paragraphs.append(
            f"This step has the best {inline_code(rule.metric)} of the {len(candidates)} that were scored. "
            "If it was chosen for that, expect somewhat lower scores on other problems."
        )
    return paragraphs


def _scores(summary: Summary) -> dict[str, Score | float]:
    """Return a held-out set's pass@1, total reward and reward parts by name, each with any stored interval."""
    scores: dict[str, Score | float] = {}
    for name, value in summary.items():
        if (name in ("reward", "pass@1") or name.startswith("rewards/")) and value is not None:
            entry = summary.get("intervals", {}).get(name, value)
            scores[name] = Score(**entry) if isinstance(entry, dict) else entry
    return scores


def _format_scores(summary: Summary) -> dict[str, str]:
    """Format a held-out set's pass@1, total reward and reward parts, by name, each with any stored interval."""
    return {name: f"{score:.3f}" for name, score in _scores(summary).items()}


def _eval_results(summary: Summary) -> list[EvalResult]:
    """Return a held-out set's scores as entries of the card's model-index."""
    dataset_id = re.sub(r"[^\w.-]", "-", summary["name"], flags=re.ASCII)  # This field takes only an id's characters.
    return [
        EvalResult(
            task_type="text-generation",
            dataset_type=dataset_id,
            dataset_name=summary["name"],
            metric_type=name,
            metric_value=score.value if isinstance(score, Score) else score,
        )
        for name, score in _scores(summary).items()
    ]


def _describe_recipe(provenance: Provenance) -> list[str]:
    """Return the paragraphs of the card's Recipe section: a note, which mentions any mid-run change, and the YAML."""
    text = "Files are given by their names only. Settings at their defaults, and those of the machine, are left out."
    if steps := sorted({change["after_step"] for change in provenance.run.read_record().get("allowed_changes", [])}):
        text += (
            f" The data, a reward or the learning rate was changed after step {' and '.join(map(str, steps))}, "
            "and these are the run's last settings."
        )
    recipe = yaml.safe_dump(provenance.published_recipe, sort_keys=False, allow_unicode=True, width=1_000_000)
    return [text, code_block(recipe, "yaml")]
