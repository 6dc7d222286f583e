"""A model on disk: its small parts at once, its weights on request."""

import copy
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, cast

import torch
import transformers
from transformers import AutoConfig, GenerationConfig

from aapo.devices.allocator import keep_freed_memory
from aapo.errors import AapoError, summarise
from aapo.models.loading import architecture, quantised, saving
from aapo.models.loading.files import fingerprint, without_adapter
from aapo.models.loading.lora import merge
from aapo.models.loading.overlays import Adapter, Overlay, Stack, with_rounding
from aapo.models.loading.tokenizer import correct_tokenizer_class, find_end_ids, load_tokenizer, refuse_ids_from
from aapo.utils.failures import is_out_of_memory
from aapo.utils.storage import cache_home


class ModelSource:
    def __init__(
        self,
        stack: Stack,
        device: torch.device,
        dtype: torch.dtype,
        *,
        trust_remote_code: bool = False,
        four_bit: bool = False,
        template: str | None = None,
        tokenizer_folder: Path | None = None,
        is_trained: bool = False,
    ) -> None:
        transformers.logging.disable_progress_bar()
        self.name, self.stack, self.device, self.dtype = stack.name, stack, device, dtype
        self.dtype_name = cast(Literal["float32", "bfloat16", "float16"], str(dtype).removeprefix("torch."))
        self.trust_remote_code, self.four_bit, self.is_trained = trust_remote_code, four_bit, is_trained
        # What was trained over a 4-bit base is laid over those same values, however they are held now.
        rounded = [overlay.rounded_from for overlay in stack.overlays if overlay.rounded_from]
        self.is_rounded, self.rounded_from = four_bit or bool(rounded), [*rounded, self.dtype_name][0]
        self.is_text_only = False  # whether a multimodal checkpoint loads without its towers
        self.given_template = template
        self.tokenizer_folder = tokenizer_folder or self._topmost("tokenizer.json", "tokenizer.model", "vocab.json")
        with self._loading():
            self.config = AutoConfig.from_pretrained(self.stack.base, trust_remote_code=self.trust_remote_code)
            self.text_config = self.config.get_text_config()
            self.tokenizer = load_tokenizer(self.tokenizer_folder, self.trust_remote_code, self.config)
            for overlay in self.stack.overlays:  # the template that it was trained with
                self.tokenizer.chat_template = overlay.template or self.tokenizer.chat_template
            file = self._topmost("generation_config.json") / "generation_config.json"
            generation = GenerationConfig.from_pretrained(file.parent) if file.exists() else None
            self.end_ids = find_end_ids(self.tokenizer, self.config, generation, self.given_template)
        if not self.tokenizer("a", add_special_tokens=False)["input_ids"]:
            raise AapoError(f"{self.name} has no tokenizer. Save the model's tokenizer in the same folder.")
        if self.is_trained:
            self._check_loadable()
        self.context: int | None = getattr(self.text_config, "max_position_embeddings", None)
        if self.context is not None and self.context < 1:  # some configs say "no limit" so
            self.context = None
        if len(self.tokenizer) > (getattr(self.text_config, "vocab_size", None) or len(self.tokenizer)):
            # Some families have rows beyond the config's count, for the tokens of images.
            refuse_ids_from(len(self.outline().get_input_embeddings().weight), self.tokenizer, self.name)

    @cached_property
    def fingerprint(self) -> str:
        total = fingerprint(self.stack.base)
        for overlay in self.stack.overlays:
            total = overlay.fingerprint(total)
        return with_rounding(total, self.is_rounded)

    @cached_property
    def folder(self) -> Path:
        """A plain folder of this very model, for an engine that reads its own weights. Written if there is none."""
        takes_updates = self.is_trained and quantised.stored_quantisation(self.config)
        if not self.stack.has_weights or not (self.stack.overlays or takes_updates):
            return self.stack.base
        (cache_home() / "models").mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="merged-", dir=cache_home() / "models"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.save(self.load_plain(self.dtype), folder)
        return folder

    @property
    def adapter(self) -> Adapter | None:
        """The LoRA adapter that `model` names, which a run with LoRA goes on training."""
        top = self.stack.overlays[-1] if self.stack.overlays else None
        return top if isinstance(top, Adapter) and top.is_lora else None

    def load(self, dtype: torch.dtype) -> Any:
        """The model as it is used. An adapter is merged into it, unless it is held in 4 bits."""
        return self.load_with_adapter(dtype)[0] if self.four_bit else self.load_plain(dtype)

    def load_plain(self, dtype: torch.dtype, *, below_adapter: bool = False) -> Any:
        overlays = self.stack.overlays[: -1 if below_adapter and self.adapter else None]
        model = self._load_base(dtype, four_bit=False)
        adapter = self._lay_over(model, overlays)
        return architecture.freeze_towers(merge(adapter) if adapter else model)

    def load_with_adapter(self, dtype: torch.dtype) -> tuple[Any, Any]:
        """The model, and peft's wrapper of it if its last part is an adapter, which is left unmerged."""
        overlays = self.stack.overlays
        if self.four_bit and not all(overlay.is_lora for overlay in overlays):
            raise AapoError(f"load_in_4bit cannot take {self.name}, whose weights are not LoRA's. Name its final/.")
        if not self.four_bit and not self.adapter:
            return self.load(dtype), None
        model = self._load_base(dtype, self.four_bit)
        return model, self._lay_over(model, overlays)

    def outline(self) -> Any:
        """The plain model without memory behind it, for counting."""
        config = copy.deepcopy(self.config)
        for part in (config, config.get_text_config()):
            vars(part).pop("quantization_config", None)
        loader = architecture.auto_class(config, self.is_text_only)
        with self._loading(), torch.device("meta"):
            return architecture.freeze_towers(loader.from_config(config, trust_remote_code=self.trust_remote_code))

    def save(self, model: Any, folder: Path) -> None:
        """Write a plain model with all the files that came with this one, and check it."""
        saving.save_weights(model, folder, self.stack.base)
        self.save_companions(folder)
        saving.check_saved(model, folder)

    def save_companions(self, folder: Path) -> None:
        saving.write_generation_config(self.config, self._topmost("generation_config.json"), self.end_ids, folder)
        if self.tokenizer_folder != self.stack.base:
            saving.copy_companions(self.tokenizer_folder, folder)
        saving.copy_companions(self.stack.base, folder)
        if self.tokenizer_folder != self.stack.base:  # over any of the base's files that would outrank its own
            self.tokenizer.save_pretrained(folder)
        self.save_template(folder)
        correct_tokenizer_class(folder, self.tokenizer)

    def save_template(self, folder: Path) -> None:
        """If it is not the base's own."""
        templates = [*(overlay.template for overlay in self.stack.overlays), self.given_template]
        if template := next(filter(None, reversed(templates)), None):
            (folder / "chat_template.jinja").write_text(template, encoding="utf-8")

    def _load_base(self, dtype: torch.dtype, four_bit: bool) -> Any:
        if self.device.type == "cpu":
            keep_freed_memory()
        self._check_loadable()
        is_rounded_here = self.is_rounded and not quantised.stored_quantisation(self.config)
        read_as = getattr(torch, self.rounded_from) if is_rounded_here else dtype  # the 4-bit values depend on it
        model, missing = self._read_base(read_as, four_bit)
        if missing and not self.is_text_only and architecture.has_text_only_class(self.config):
            self.is_text_only = True  # it may have been saved without its towers
            model, missing = self._read_base(read_as, four_bit)
        if missing:
            raise AapoError(f"{self.name} lacks {len(missing)} weights, such as {missing[0]}. Copy it again.")
        if four_bit:
            quantised.prepare_four_bit(model)
        elif self.is_rounded or quantised.stored_quantisation(self.config):
            quantised.make_plain(model, dtype)
            model.cpu()
        if read_as != dtype:
            quantised.cast_unquantised(model, dtype)
        return architecture.freeze_towers(model).eval()  # dropout would make the trained policy differ from the sampled

    def _read_base(self, dtype: torch.dtype, four_bit: bool) -> tuple[Any, list[str]]:
        config = copy.deepcopy(self.config)
        options: dict[str, Any] = {"config": config, "dtype": dtype, "output_loading_info": True}
        options["use_kernels"] = False  # newer releases would swap in kernels from the hub, which no trial has seen
        # Of transformers' own kernels, only the eager one applies a soft cap to attention.
        if getattr(self.text_config, "attn_logit_softcapping", None):
            options["attn_implementation"] = "eager"
        stored = quantised.stored_quantisation(config)
        quantised.ask_for_plain_weights(config)
        if self.is_trained and (self.is_rounded or stored.get("quant_method") == "bitsandbytes"):
            quantised.refuse_transposed_layers(self.outline(), self.name)
        if self.is_rounded and not stored:
            outline = self.outline()
            plain = quantised.read_directly(outline) + architecture.non_text_modules(outline)
            options["quantization_config"] = quantised.four_bit_config(plain)
        if self.is_rounded or stored:
            options["device_map"] = {"": self.device if four_bit and self.device.type == "cuda" else "cpu"}
        loader = architecture.auto_class(config, self.is_text_only)
        with self._loading(), without_adapter(self.stack.base) as folder:
            model, report = loader.from_pretrained(folder, trust_remote_code=self.trust_remote_code, **options)
        return model, sorted(report["missing_keys"])

    def _lay_over(self, model: Any, overlays: Sequence[Overlay]) -> Any:
        adapter, below = None, None
        for overlay in overlays:
            goes_on = overlay.continues(below)
            if adapter and not goes_on:
                architecture.freeze_towers(merge(adapter))
            adapter, below = overlay.apply(model, adapter if goes_on else None), overlay
        return adapter

    def _check_loadable(self) -> None:
        architecture.refuse_other_kinds(self.config, self.name)
        quantised.check_quantisation(self.config, self.name, self.is_rounded)
        quantised.refuse_unread_scales(self.config, self.stack.base, self.name)

    def _topmost(self, *files: str) -> Path:
        """An adapter's folder may bring a tokenizer or a generation config of its own."""
        folders = [overlay.extras for overlay in reversed(self.stack.overlays)]
        return next((one for one in folders if any((one / file).is_file() for file in files)), self.stack.base)

    @contextmanager
    def _loading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error) or isinstance(error, AapoError):
                raise
            if "trust_remote_code" in str(error):
                raise AapoError(
                    f"{self.name} comes with Python code of its own. If you trust it, set trust_remote_code."
                ) from None
            raise AapoError(
                f"transformers cannot load {self.name} as a causal language model ({summarise(error)}). "
                "Check that the folder is whole."
            ) from None
