"""Writing the README of a trained model, since the starting model's own would describe other weights."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import ModelCard, ModelCardData

from aapo.utils.paths import user_path
from aapo.version import __version__

_BASE_CARD = "README.base.md"
_INHERITED_METADATA = ("license", "license_name", "license_link", "language")


def write_model_card(folder: Path, base: str, algorithm: str, steps: int) -> None:
    """Write the folder's README.md, which says how the model was trained from `base`.

    The starting model's card is kept under another name, because it may hold the terms of its licence.
    """
    readme = folder / "README.md"
    is_local = user_path(base).exists()
    name = Path(base).name if is_local else base  # A local path means nothing to readers of a published card.
    text = (
        f"# {name}, trained with aapo\n\n"
        f"This is `{name}` after {steps:,} steps of reinforcement learning with the `{algorithm}` algorithm, "
        f"in aapo {__version__}.\n"
    )
    inherited: dict[str, Any] = {}
    if readme.exists():
        with suppress(ValueError, yaml.YAMLError):  # The README need not be a valid card.
            metadata = ModelCard.load(readme, ignore_metadata_errors=True).data.to_dict()
            inherited = {key: metadata[key] for key in _INHERITED_METADATA if key in metadata}
        if not (folder / _BASE_CARD).exists():  # If aapo also trained the base, that file holds the terms.
            readme.replace(folder / _BASE_CARD)
        text += f"\n[The starting model's card]({_BASE_CARD}) gives its terms. Its scores are not this model's.\n"
    data = ModelCardData(
        base_model=None if is_local else base, library_name="transformers", tags=["aapo", algorithm], **inherited
    )
    readme.write_text(f"---\n{data.to_yaml()}\n---\n\n{text}", encoding="utf-8")
