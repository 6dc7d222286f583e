"""Uploading a model's folder to the Hugging Face hub."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import HfApi, get_token, is_offline_mode
from huggingface_hub.errors import HfHubHTTPError, HFValidationError
from huggingface_hub.utils import validate_repo_id

from aapo.errors import AapoError, summarise_error
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.utils.console import warn

# If an earlier upload left one of these beside the new weights, transformers might load it instead of them or on top.
_WEIGHT_FILES = ("model*.safetensors", "model.safetensors.index.json", "adapter_model.safetensors", ADAPTER_CONFIG)
_LOGIN_ADVICE = "Run 'hf auth login', or set HF_TOKEN to a token that may write."


class Repository(NamedTuple):
    id: str  # This includes the account.
    files: list[str]


def push_folder(
    folder: Path,
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | None = None,
    commit_message: str | None = None,
) -> str:
    """Upload a model's folder, creating the repository if need be, and return the commit's URL.

    Hidden files are left out. Weights of an earlier upload that this folder lacks are removed in the same commit.
    """
    if not folder.is_dir():
        raise AapoError(f"There is no folder {folder} to upload. Save the model first.")
    repository = open_repository(repo_id, private=private, token=token)
    _warn_of_a_local_base(folder)
    weights = [name for name in repository.files if "/" not in name and any(fnmatch(name, p) for p in _WEIGHT_FILES)]
    with _explain_hub_failures(repository.id):
        commit = HfApi(token=_find_token(token)).upload_folder(
            repo_id=repository.id,
            folder_path=folder,
            commit_message=commit_message or "Upload a model trained with aapo",
            ignore_patterns=[".*", "*/.*"],
            delete_patterns=[name for name in weights if not (folder / name).exists()] or None,
        )
    return commit.commit_url


def open_repository(repo_id: str, *, private: bool | None = None, token: str | None = None) -> Repository:
    """Return the hub repository's full id and its files, after creating it if it does not exist.

    Raise if it is read-only, or public although `private` is set.
    """
    check_login_and_name(repo_id, token)
    api = HfApi(token=_find_token(token))
    with _explain_hub_failures(repo_id):
        if "/" not in repo_id:
            repo_id = f"{api.whoami()['name']}/{repo_id}"
        try:
            # With exist_ok, the client would also accept a repository that the user may only read.
            api.create_repo(repo_id, private=private)
            return Repository(repo_id, [])
        except HfHubHTTPError as error:
            if error.response.status_code == HTTPStatus.FORBIDDEN and api.repo_exists(repo_id):
                api.auth_check(repo_id, write=True)  # A token may write to one repository, and yet create none.
            elif error.response.status_code != HTTPStatus.CONFLICT:
                raise
        existing = api.model_info(repo_id)
    if private and not existing.private:
        raise AapoError(
            f"hub_private_repo is set, but {repo_id} already exists and is public. "
            "Make it private on the hub, or set another hub_model_id."
        )
    return Repository(repo_id, [file.rfilename for file in existing.siblings or []])


def check_login_and_name(repo_id: str, token: str | None = None) -> None:
    """Raise if the repository's name is invalid, offline mode is on, or there is no token. The hub is not asked."""
    try:
        validate_repo_id(repo_id)
    except HFValidationError:
        raise AapoError(
            f"{repo_id!r:.80} cannot name a repository on the hub. "
            "Set hub_model_id to NAME or ACCOUNT/NAME, in letters, digits, '-', '_' and '.'."
        ) from None
    if is_offline_mode():
        raise AapoError("Nothing can be uploaded while HF_HUB_OFFLINE is set. Unset it, or turn push_to_hub off.")
    _find_token(token)


def default_repo_id(run: Path) -> str:
    """Return the repository that a run goes to unless `hub_model_id` is set: its folder's name, as in transformers."""
    return Path(os.path.abspath(run)).name


def _find_token(given: str | None) -> str:
    """Return the given hub token, or else that of the user's login. Raise if there is none or it is malformed."""
    token = (given or get_token() or "").strip()
    if not token:
        raise AapoError(f"Uploading needs a login to the Hugging Face hub. {_LOGIN_ADVICE}")
    if not (token.isascii() and token.isprintable()):  # The HTTP client's error would quote it.
        raise AapoError(f"The token for the hub holds characters that no token has. {_LOGIN_ADVICE}")
    return token


def _warn_of_a_local_base(folder: Path) -> None:
    """Warn if the folder holds an adapter that names its base model by an absolute path, which others cannot load."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        base = json.loads((folder / ADAPTER_CONFIG).read_bytes())["base_model_name_or_path"]
        if os.path.isabs(base):
            warn(
                f"the uploaded {ADAPTER_CONFIG} names {base} as its base, which others cannot load. "
                "Put the base's hub id there, or upload a merged model with 'aapo export'."
            )


@contextmanager
def _explain_hub_failures(repo_id: str) -> Iterator[None]:
    """Turn any error in the block into an `AapoError` that says why the upload failed and what to check."""
    try:
        yield
    except Exception as error:  # The client's HTTP library, and so its errors, differ between its versions.
        status = error.response.status_code if isinstance(error, HfHubHTTPError) else None
        if status == HTTPStatus.UNAUTHORIZED:
            raise AapoError(f"The hub does not accept your token. {_LOGIN_ADVICE}") from None
        if status == HTTPStatus.FORBIDDEN:
            reason = getattr(error, "server_message", None) or "forbidden"
            raise AapoError(
                f"The hub does not let you write to {repo_id} ({reason:.300}). "
                "Check hub_model_id, and that your token may write."
            ) from None
        reason = " ".join(str(error).split())[:400] if isinstance(error, ValueError) else summarise_error(error)
        raise AapoError(f"Uploading to {repo_id} failed ({reason}). Check the connection to the hub.") from None
