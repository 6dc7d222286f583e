"""The README of a trained model. The starting model's own would describe other weights."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import ModelCard, ModelCardData

from aapo.utils.paths import user_path
from aapo.version import __version__

_SOURCE_CARD = "README.base.md"
_INHERITED = ("license", "license_name", "license_link", "language")


def write_model_card(folder: Path, base: str, algorithm: str, steps: int) -> None:
    """The starting model's card stays under another name, because it may hold the terms of its licence."""
    readme, is_local = folder / "README.md", user_path(base).exists()
    name = Path(base).name if is_local else base  # a local path means nothing to readers of a published card
    text = (
        f"# {name}, trained with aapo\n\n"
        f"This is `{name}` after {steps:,} steps of reinforcement learning with the `{algorithm}` algorithm, "
        f"in aapo {__version__}.\n"
    )
    inherited: dict[str, Any] = {}
    if readme.exists():
        with suppress(ValueError, yaml.YAMLError):  # it need not be a valid card
            metadata = ModelCard.load(readme, ignore_metadata_errors=True).data.to_dict()
            inherited = {key: metadata[key] for key in _INHERITED if key in metadata}
        if not (folder / _SOURCE_CARD).exists():  # after an earlier run of ours, that one holds the terms
            readme.replace(folder / _SOURCE_CARD)
        text += f"\n[The starting model's card]({_SOURCE_CARD}) gives its terms. Its scores are not this model's.\n"
    data = ModelCardData(
        base_model=None if is_local else base, library_name="transformers", tags=["aapo", algorithm], **inherited
    )
    readme.write_text(f"---\n{data.to_yaml()}\n---\n\n{text}", encoding="utf-8")
