"""Reward models: sequence classifiers that score a prompt together with its completion."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from transformers import AutoConfig, AutoModelForSequenceClassification, AutoTokenizer, PreTrainedModel

from aapo.data.messages import Messages, as_messages
from aapo.devices.selection import choose_device
from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.models.loading.files import model_fingerprint
from aapo.models.loading.in_memory import weights_fingerprint
from aapo.models.loading.locate import locate_model
from aapo.rewards.external import ExternalReward, RewardRequest, RewardResult, finished_future
from aapo.utils.console import notice_once, warn_once
from aapo.utils.failures import is_out_of_memory
from aapo.utils.storage import digest

_BATCH_TOKENS = 4096


@dataclass(frozen=True)
class RewardModelConfig:
    reward_label: str | None
    device: str
    trust_remote_code: bool
    trl_prompts: bool


class RewardModel(ExternalReward):
    """A classifier, given as a hub id, a folder or a loaded model.

    The reward is its first logit, as in TRL, or the probability of `reward_label` if it has several labels.
    """

    def __init__(self, model: str | PreTrainedModel, tokenizer: str | None, config: RewardModelConfig) -> None:
        """Read the model's config and tokenizer. The weights of a hub id or a folder are loaded later."""
        self._given, self.config = model, config
        origin = model if isinstance(model, str) else model.config.name_or_path
        self.name = Path(origin).name or "reward_model"
        if not (origin or tokenizer):
            raise AapoError(
                "The reward model has no folder of its own. Give its tokenizer in reward_processing_classes."
            )
        options = {"trust_remote_code": config.trust_remote_code}
        try:
            self._model_config = (
                AutoConfig.from_pretrained(self._locate(model), **options) if isinstance(model, str) else model.config
            )
            self._tokenizer = AutoTokenizer.from_pretrained(
                self._locate(tokenizer or origin, is_tokenizer=True), **options
            )
        except AapoError:
            raise
        except Exception as error:  # transformers may fail in any way on files that it does not know.
            raise self._error("cannot be read", error, "Check its files and reward_processing_classes") from None
        if self._tokenizer.get_vocab().keys() <= set(self._tokenizer.all_special_tokens):
            # From a folder without a tokenizer's files, transformers makes one that knows no word.
            raise AapoError(f"The reward model {self.name} has no tokenizer. Give one in reward_processing_classes.")
        self._label_index = self._choose_label()

    @cached_property
    def fingerprint(self) -> dict[str, str]:  # type: ignore[override]  # It reads the weights, so it waits until needed.
        """The digests of the weights, the tokenizer and the label. Reading this may download the weights."""
        if isinstance(self._given, str):
            weights = model_fingerprint(self._locate(self._given, weights=True))
        else:
            weights = weights_fingerprint(self._given)
        return {
            "its weights": weights,
            "its tokenizer": digest(self._tokenizer.get_vocab(), self._tokenizer.chat_template),
            "reward_label": digest(self._label_index),
        }

    def weight_bytes(self) -> int:
        """Estimate the bytes that `load` will add to the job's device. A given model that need not move adds none."""
        is_on_cpu = choose_device(self.config.device).type == "cpu"
        if not isinstance(self._given, str):
            will_move = self._given.device.type == "cpu" and not is_on_cpu
            return self._given.get_memory_footprint() if will_move else 0
        dtype = torch.float32 if is_on_cpu else self._model_config.dtype
        with torch.device("meta"):
            model = AutoModelForSequenceClassification.from_config(
                self._model_config, dtype=dtype, trust_remote_code=self.config.trust_remote_code
            )
        return model.get_memory_footprint()

    def load(self) -> None:
        """Load the weights onto the job's device now, instead of when they are first needed."""
        _ = self._model

    def start(self, request: RewardRequest) -> Future[list[RewardResult]]:
        """Score all the rollouts before returning, and return a finished future with one result for each.

        A rollout whose text has no tokens, or whose score is NaN, is marked as failed.
        """
        model, values = self._model, [math.nan] * len(request.rollouts)
        was_training = model.training
        try:
            model.eval()
            sequences = self._encode(request)
            for indices in self._batch_indices(sequences):
                for index, value in zip(indices, self._score([sequences[index] for index in indices]), strict=True):
                    values[index] = value
        except Exception as error:
            if is_out_of_memory(error) or isinstance(error, AapoError):
                raise
            raise self._error("failed", error, "Check that it and its tokenizer belong together") from error
        finally:
            model.train(was_training)
        return finished_future([RewardResult(value, has_failed=math.isnan(value)) for value in values])

    def _locate(self, name: str, weights: bool = False, is_tokenizer: bool = False) -> Path:
        """Return the local folder of a model or a tokenizer, after downloading it if `name` is a hub id.

        The weights are fetched only with `weights`. With `is_tokenizer`, a local folder needs no config.json.
        """
        if is_tokenizer and Path(name).is_dir():  # A tokenizer's folder needs no config.json.
            return Path(name)
        return locate_model(name, weights=weights, trust_remote_code=self.config.trust_remote_code)

    def _choose_label(self) -> int | None:
        """Return the index of the label whose probability is the reward, or None if the first logit is the reward.

        Raise AapoError if the model generates text, or if it has several labels and `reward_label` is none of them.
        """
        labels = [str(label) for _, label in sorted(self._model_config.id2label.items())]
        architectures = self._model_config.architectures or []
        if isinstance(self._given, str) and any(name.endswith(("CausalLM", "LMHeadModel")) for name in architectures):
            raise AapoError(f"{self.name} writes text, so it is no reward model. Name a classifier, or use a judge.")
        wanted = self.config.reward_label
        if len(labels) == 1:
            if wanted is not None:
                notice_once(f"The reward model {self.name} has one output, so reward_label does not apply to it.")
            return None
        if wanted is None:
            notice_once(
                f"The reward model {self.name} has the labels {', '.join(labels)}. As in TRL, the reward is the logit "
                f"of the first, {labels[0]}. To reward the probability of a label, set reward_label."
            )
            return None
        if wanted not in labels:
            hint = did_you_mean(wanted.upper(), labels) or f" Its labels are {', '.join(labels)}."
            raise AapoError(f"reward_label is '{wanted}', which {self.name} does not have.{hint}")
        return labels.index(wanted)

    @cached_property
    def _model(self) -> PreTrainedModel:
        """The model, which is loaded or moved to the job's device on first use.

        One that the caller gave stays where it is if it is quantised or already on an accelerator.
        """
        device = choose_device(self.config.device)
        if not isinstance(self._given, str):
            is_placed = self._given.device.type != "cpu" or getattr(self._given, "is_quantized", False)
            return self._given if is_placed else self._given.to(device)
        try:
            model, report = AutoModelForSequenceClassification.from_pretrained(
                self._locate(self._given, weights=True),
                dtype=torch.float32 if device.type == "cpu" else "auto",
                trust_remote_code=self.config.trust_remote_code,
                output_loading_info=True,
            )
        except (OSError, ValueError, RuntimeError) as error:
            raise self._error("cannot be loaded", error, "Name a sequence classifier") from None
        if missing := sorted(report["missing_keys"]):
            raise AapoError(
                f"The reward model {self.name} lacks the weight {missing[0]}, so its scores would be random. "
                "Name a trained sequence classifier."
            )
        return model.to(device)

    def _encode(self, request: RewardRequest) -> list[list[int]]:
        """Return the tokens of each prompt with its completion. If the policy saw a chat, so does the reward model."""
        sequences = []
        for problem, prompt, completion in zip(request.problems, request.prompts, request.completions, strict=True):
            if isinstance(prompt, str) and not request.codec.applies_template(problem.prompt):
                sequences.append(self._encode_text(f"{prompt}{completion}"))
            else:
                reply = [{"role": "assistant", "content": completion}] if isinstance(completion, str) else completion
                sequences.append(self._encode_chat([*as_messages(prompt), *reply]))
        return sequences

    def _encode_chat(self, messages: Messages) -> list[int]:
        """Return the tokens of the chat. If the tokenizer has no chat template, blank lines join the messages."""
        if not self._tokenizer.chat_template:
            return self._encode_text("\n\n".join(message.get("content") or "" for message in messages))
        text = self._tokenizer.apply_chat_template(messages, tokenize=False)
        return self._tokenise(text, add_special_tokens=False)

    def _encode_text(self, text: str) -> list[int]:
        """Return the tokens of a plain text, with special tokens such as [CLS] unless `trl_prompts` is set.

        A text that is too long for the model loses its start.
        """
        # TRL leaves out tokens such as [CLS], although the classifier was trained with them.
        return self._tokenise(text, add_special_tokens=not self.config.trl_prompts)

    def _tokenise(self, text: str, add_special_tokens: bool) -> list[int]:
        """Return the text's tokens. If the model cannot read them all, the start of the prompt is cut off."""
        positions = getattr(self._model_config.get_text_config(), "max_position_embeddings", None)
        limit = min(self._tokenizer.model_max_length, positions or math.inf)
        ids = self._tokenizer(text, add_special_tokens=add_special_tokens, verbose=False)["input_ids"]
        if len(ids) <= limit:
            return ids
        warn_once(f"the reward model {self.name} reads at most {limit} tokens, so it sees only the end of some texts.")
        self._tokenizer.truncation_side = "left"
        cut = self._tokenizer(text, add_special_tokens=add_special_tokens, truncation=True, max_length=limit)
        return cut["input_ids"]

    @property
    def _pad_id(self) -> int | None:
        """The id of the model's padding token. If this is None, texts are scored one at a time."""
        return getattr(self._model_config.get_text_config(), "pad_token_id", None)

    def _batch_indices(self, sequences: Sequence[list[int]]) -> Iterator[list[int]]:
        """Yield the indices of the sequences in batches of similar length. Empty sequences are left out."""
        waiting = sorted((index for index, ids in enumerate(sequences) if ids), key=lambda at: -len(sequences[at]))
        while waiting:
            size = 1 if self._pad_id is None else max(1, _BATCH_TOKENS // len(sequences[waiting[0]]))
            yield waiting[:size]
            del waiting[:size]

    @torch.no_grad()
    def _score(self, sequences: Sequence[list[int]]) -> list[float]:
        """Run the model on one padded batch, and return each sequence's first logit or its label's probability."""
        width, device = max(map(len, sequences)), self._model.device
        input_ids = torch.tensor([[*ids, *[self._pad_id] * (width - len(ids))] for ids in sequences], device=device)
        mask = torch.tensor([[1] * len(ids) + [0] * (width - len(ids)) for ids in sequences], device=device)
        logits = self._model(input_ids=input_ids, attention_mask=mask).logits.float()
        if logits.ndim != 2:
            raise AapoError(f"{self.name} gives a score for each token, so it is no reward model. Use a classifier.")
        if self._label_index is None:
            return logits[:, 0].tolist()
        is_multi_label = self._model_config.problem_type == "multi_label_classification"
        return (logits.sigmoid() if is_multi_label else logits.softmax(-1))[:, self._label_index].tolist()

    def _error(self, what_happened: str, cause: Exception, advice: str) -> AapoError:
        """Return an AapoError that reads "The reward model NAME <what_happened> (<cause>). <advice>."."""
        return AapoError(f"The reward model {self.name} {what_happened} ({summarise_error(cause)}). {advice}.")
