"""TRL's GRPO classes, run by aapo. A script that was written for TRL changes only its import line:

    from aapo.trl import GRPOConfig, GRPOTrainer

`AAPOConfig` and `AAPOTrainer` are the same with the AAPO algorithm, and `aapo.trl.rewards` has TRL's reward functions.
TRL need not be installed. The other submodules are private.
"""

from typing import TYPE_CHECKING

from aapo.trl.config import AAPOConfig, AsyncGRPOConfig, GRPOConfig
from aapo.trl.trainer import AAPOTrainer, AsyncGRPOTrainer, GRPOTrainer

__all__ = ["AAPOConfig", "AAPOTrainer", "AsyncGRPOConfig", "AsyncGRPOTrainer", "GRPOConfig", "GRPOTrainer"]

_COMMAND_LINE_HELPERS = {"TrlParser", "ScriptArguments", "ModelConfig", "DatasetMixtureConfig"}
_COMMAND_LINE_HELPERS |= {"get_dataset", "get_kbit_device_map", "get_peft_config", "get_quantization_config"}

if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> object:
        if name in _COMMAND_LINE_HELPERS:
            raise ImportError(
                f"aapo.trl has no {name}. Keep importing it from trl, or give the script's YAML file to 'aapo train'."
            )
        raise AttributeError(f"module 'aapo.trl' has no attribute {name!r}")
