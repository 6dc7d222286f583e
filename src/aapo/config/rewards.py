"""The settings of rewards, for training and evaluation."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, model_validator

from aapo.config.base import Settings
from aapo.config.fields import CommaSeparated, OffIsNone, PathText, Section, path_to_text, setting
from aapo.errors import AapoError
from aapo.rewards.builtin import BUILT_IN_REWARD_NAMES
from aapo.utils.text import read_text

# These change how a reward is reached or, for those that change its values, are compared by its fingerprint.
REWARD_SETTINGS_THAT_MAY_CHANGE = {
    *("concurrent_rewards", "reward_processing_classes", "reward_label"),
    *("judge_url", "judge_concurrency", "judge_retries", "judge_timeout", "judge_cache"),
    *("judge_model", "judge_rubric", "judge_columns", "judge_max_score", "judge_options"),
}


def _check_judge_url(url: str | None) -> str | None:
    """Return the URL, or raise unless it is None or a plain HTTP(S) address.

    It is stored in config.yaml, so it may hold no password or query.
    """
    if url is None:
        return None
    if "@" in url or "?" in url:
        raise AapoError("judge_url is stored, so it may hold no password or query. Put a key in AAPO_JUDGE_API_KEY.")
    try:
        parts = urlsplit(url)
        is_address = parts.scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        is_address = False
    if not is_address:
        raise AapoError(f"judge_url cannot be {url!r:.80}. Write it as http://localhost:8000/v1.")
    return url


def _tokenizer_folder(tokenizer: object) -> object:
    """Convert one entry of `reward_processing_classes` to a folder or a hub id, or to None for "none".

    A tokenizer object is saved in aapo's cache, and that folder is returned.
    """
    if hasattr(tokenizer, "save_pretrained"):
        from aapo.models.loading.in_memory import save_loaded_tokenizer

        return save_loaded_tokenizer(tokenizer)
    return None if str(tokenizer).lower() in ("none", "null") else path_to_text(tokenizer)


class RewardSettings(Settings):
    reward_funcs: Annotated[list[Annotated[Any, BeforeValidator(path_to_text)]], CommaSeparated] = setting(
        ["accuracy"],
        Section.REWARDS,
        "The rewards. Each is a built-in one such as accuracy, your own as file.py:function, "
        "a reward model's hub id or folder, or judge.",
    )
    reward_weights: Annotated[list[float], CommaSeparated] | None = setting(
        None, Section.REWARDS, "Weight of each reward, in the order of reward_funcs. By default, all are 1."
    )
    reward_datasets: dict[str, Annotated[list[str], CommaSeparated]] = setting(
        {},
        Section.REWARDS,
        "For a reward that applies to only some of the named datasets, their names, as in {accuracy: [maths]}.",
    )
    concurrent_rewards: bool = setting(
        False,
        Section.REWARDS,
        "Call your reward functions on each group as it finishes, in threads, while sampling goes on.",
    )
    reward_processing_classes: (
        Annotated[list[Annotated[str | None, BeforeValidator(_tokenizer_folder)]], CommaSeparated] | None
    ) = setting(
        None,
        Section.REWARDS,
        "Tokenizer of each reward model, in the order of reward_funcs, with none for the other rewards. "
        "By default, each model's own.",
    )
    reward_label: str | None = setting(
        None,
        Section.REWARDS,
        "For a reward model with several labels, the one whose probability is the reward. "
        "By default, the reward is the first logit.",
    )

    judge_url: Annotated[str | None, AfterValidator(_check_judge_url)] = setting(
        None, Section.JUDGE, "URL of the judge's OpenAI-compatible server. Put any key in AAPO_JUDGE_API_KEY."
    )
    judge_model: str | None = setting(None, Section.JUDGE, "Name of the judge's model on that server.")
    judge_rubric: str | None = setting(None, Section.JUDGE, "Text that tells the judge what makes a good completion.")
    judge_rubric_file: PathText | None = setting(
        None, Section.JUDGE, "Text file whose content is used in place of judge_rubric."
    )
    judge_columns: Annotated[list[str], CommaSeparated] = setting(
        [], Section.JUDGE, "Columns that the judge sees besides the prompt and the completion, such as answer."
    )
    judge_max_score: float = setting(
        10.0, Section.JUDGE, "The judge scores from 0 to this. The reward is its score divided by this.", gt=0
    )
    judge_options: dict[str, Any] = setting(
        {},
        Section.JUDGE,
        "Further fields of each request to the judge, such as max_tokens. "
        "The temperature is 0, unless you give another, or null to send none.",
    )
    judge_concurrency: int = setting(128, Section.JUDGE, "Most requests that each process has open at once.", ge=1)
    judge_retries: int = setting(5, Section.JUDGE, "Times to retry a failed request before the run stops.", ge=0)
    judge_timeout: float = setting(120.0, Section.JUDGE, "Seconds to wait for one reply.", gt=0)
    judge_cache: Annotated[PathText | None, OffIsNone] = setting(
        "auto",
        Section.JUDGE,
        "Folder that caches the judge's verdicts across runs, or none for no cache. "
        "With auto, it is under $AAPO_CACHE or ~/.cache/aapo.",
    )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings, and read `judge_rubric_file` into `judge_rubric`."""
        settings = super().from_dict(values)
        if settings.judge_rubric_file:
            return settings.replace(judge_rubric=read_text(settings.judge_rubric_file).strip(), judge_rubric_file=None)
        return settings

    @model_validator(mode="after")
    def _check_reward_combinations(self) -> Self:
        """Raise unless the weights and the tokenizers, where given, have one entry for each reward.

        Also raise if the judge is configured but is not among the rewards, or if `judge_rubric` is a file's path.
        """
        for name, advice in [("reward_weights", "one weight"), ("reward_processing_classes", "a tokenizer or none")]:
            values = getattr(self, name)
            if values is not None and len(values) != len(self.reward_funcs):
                raise AapoError(
                    f"{name} has {len(values)} values and reward_funcs has {len(self.reward_funcs)}. "
                    f"Give {advice} for each reward."
                )
        for name in ("judge_rubric", "judge_rubric_file", "judge_url", "judge_model"):
            if getattr(self, name) and "judge" not in self.reward_funcs:
                raise AapoError(f"{name} is set, but no judge would use it. Add judge to reward_funcs.")
        if self.judge_rubric and os.path.isfile(self.judge_rubric):
            raise AapoError(
                f"judge_rubric is the rubric's text. For the file {self.judge_rubric}, use judge_rubric_file."
            )
        return self

    @property
    def has_external_rewards(self) -> bool:
        """Whether any reward is not a built-in one."""
        return any(not (isinstance(one, str) and one in BUILT_IN_REWARD_NAMES) for one in self.reward_funcs)
