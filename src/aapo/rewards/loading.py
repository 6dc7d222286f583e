"""Turning an entry of `reward_funcs` into a reward."""

from dataclasses import dataclass, replace

from aapo.errors import AapoError, did_you_mean
from aapo.grading.programs import CodeConfig
from aapo.rewards.builtin import BUILT_IN_REWARD_NAMES, BUILT_IN_REWARDS, BuiltInReward
from aapo.rewards.custom import CustomReward
from aapo.rewards.external import ExternalReward
from aapo.rewards.judge import JUDGE_NAME, JudgeConfig, LlmJudge
from aapo.rewards.reward_model import RewardModel, RewardModelConfig
from aapo.rewards.verl import VerlReward, has_verl_signature
from aapo.user_code.functions import UserFiles
from aapo.utils.paths import user_path

_NAMES = (*BUILT_IN_REWARD_NAMES, JUDGE_NAME)
_KINDS = f"Use {', '.join(_NAMES)}, file.py:function, or a reward model's hub id or folder."


@dataclass(frozen=True)
class RewardLoader:
    """Makes a reward from each entry of `reward_funcs`, with the job's settings."""

    files: UserFiles
    code_config: CodeConfig
    judge_config: JudgeConfig
    model_config: RewardModelConfig
    concurrent_rewards: bool

    def load(self, entry: object, tokenizer: str | None = None) -> BuiltInReward | ExternalReward:
        """Return the reward for a built-in name, "judge", a function, "file.py:name", or a model or its folder or id.

        Raise AapoError if the entry is none of those, or runs code without permission. Only a reward model uses the
        `tokenizer`.
        """
        if hasattr(entry, "save_pretrained") and hasattr(entry, "forward"):
            if not hasattr(entry, "config"):
                raise AapoError(
                    f"A {type(entry).__name__} cannot be a reward. Give its model in reward_funcs, "
                    "and its tokenizer in reward_processing_classes."
                )
            return RewardModel(entry, tokenizer, self.model_config)
        if callable(entry) or ":" in str(entry):
            function = self.files.load(entry, "reward")
            reward_class = VerlReward if has_verl_signature(function) else CustomReward
            return reward_class(function, self.concurrent_rewards)
        name = str(entry)
        if name == JUDGE_NAME:
            return LlmJudge(self.judge_config)
        if name not in BUILT_IN_REWARDS:
            return self._reward_model(name, tokenizer)
        reward = BUILT_IN_REWARDS[name]
        if not reward.runs_code:
            return reward
        return replace(reward, sandbox_limits=self.code_config.sandbox_limits(f"The reward '{name}'"))

    def _reward_model(self, name: str, tokenizer: str | None) -> RewardModel:
        """Return the reward model of a folder or a hub id. Raise AapoError if the name looks like a mistyped reward.

        `tokenizer` is the folder or hub id of its tokenizer, or None to use the model's own.
        """
        if name.endswith(".py"):
            raise AapoError(f"The reward {name} names no function. Give it as {name}:function.")
        if "/" in name or user_path(name).is_dir():
            return RewardModel(name, tokenizer, self.model_config)
        if hint := did_you_mean(name, _NAMES):
            raise AapoError(f"Unknown reward '{name}'.{hint} {_KINDS}")
        try:
            return RewardModel(name, tokenizer, self.model_config)  # Old hub ids have no owner.
        except AapoError as error:
            raise AapoError(f"Unknown reward '{name}'. {_KINDS} As a hub id it fails too: {error}") from None
