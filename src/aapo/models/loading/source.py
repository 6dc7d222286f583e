"""`ModelSource`: a model on disk, through which the rest of aapo loads and saves it."""

import copy
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

import torch
import transformers
from transformers import AutoConfig, GenerationConfig, PreTrainedModel

from aapo.devices.allocator import keep_freed_memory
from aapo.errors import AapoError, summarise_error
from aapo.models.loading import architecture, quantised, saving
from aapo.models.loading.files import model_fingerprint, without_adapter
from aapo.models.loading.lora_merging import merge_adapter
from aapo.models.loading.overlays import Adapter, ModelStack, Overlay, four_bit_fingerprint
from aapo.models.loading.tokenizer import find_end_ids, fix_tokenizer_class, load_tokenizer, reject_unembedded_tokens
from aapo.utils.failures import is_out_of_memory
from aapo.utils.storage import cache_home

if TYPE_CHECKING:
    from peft import PeftModel


class ModelSource:
    """A model on disk. Its config and tokenizer are read at once, and its weights each time that they are asked for.

    `template` and `tokenizer_folder` replace the model's own chat template and tokenizer. `is_trained` says that the
    model is going to be trained, so that one which cannot be is refused early. `four_bit` keeps the base model in
    4 bits, as for QLoRA.
    """

    def __init__(
        self,
        stack: ModelStack,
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
        self.name = stack.name
        self.stack, self.device, self.dtype = stack, device, dtype
        self.dtype_name = cast(Literal["float32", "bfloat16", "float16"], str(dtype).removeprefix("torch."))
        self.trust_remote_code, self.four_bit, self.is_trained = trust_remote_code, four_bit, is_trained
        self.given_template = template
        self.is_text_only = False  # If this is set, a multimodal checkpoint loads without its towers.

        # An overlay that was trained on a 4-bit base needs those rounded values, even if they are not held in 4 bits.
        rounded_from = [overlay.dtype_before_rounding for overlay in stack.overlays if overlay.dtype_before_rounding]
        self.is_rounded_to_4_bits = four_bit or bool(rounded_from)
        self.dtype_before_rounding = rounded_from[0] if rounded_from else self.dtype_name

        self.tokenizer_folder = tokenizer_folder or self._folder_with("tokenizer.json", "tokenizer.model", "vocab.json")
        with self._explain_loading_errors():
            self.config = AutoConfig.from_pretrained(stack.base, trust_remote_code=trust_remote_code)
            self.text_config = self.config.get_text_config()
            self.tokenizer = load_tokenizer(self.tokenizer_folder, trust_remote_code, self.config)
            for overlay in stack.overlays:  # An overlay brings the template that it was trained with.
                self.tokenizer.chat_template = overlay.chat_template or self.tokenizer.chat_template
            file = self._folder_with("generation_config.json") / "generation_config.json"
            generation_config = GenerationConfig.from_pretrained(file.parent) if file.exists() else None
            self.end_ids = find_end_ids(self.tokenizer, self.config, generation_config, template)
        if not self.tokenizer("a", add_special_tokens=False)["input_ids"]:
            raise AapoError(f"{self.name} has no tokenizer. Save the model's tokenizer in the same folder.")
        if is_trained:
            self._check_loadable()

        self.context_length: int | None = getattr(self.text_config, "max_position_embeddings", None)
        # Some configs say with a length below 1 that there is no limit.
        if self.context_length is not None and self.context_length < 1:
            self.context_length = None
        vocab_size = getattr(self.text_config, "vocab_size", None)
        if vocab_size and len(self.tokenizer) > vocab_size:
            # Some families have more embeddings than the config says, for the tokens of images.
            embedding_count = len(self.meta_model().get_input_embeddings().weight)
            reject_unembedded_tokens(self.tokenizer, embedding_count, self.name)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the base model, its overlays and whether it is rounded to 4 bits."""
        combined = model_fingerprint(self.stack.base)
        for overlay in self.stack.overlays:
            combined = overlay.fingerprint(combined)
        return four_bit_fingerprint(combined) if self.is_rounded_to_4_bits else combined

    @cached_property
    def folder(self) -> Path:
        """An ordinary model folder for an engine that loads its own weights, such as vLLM.

        This is usually the base's folder. If the model has overlays, or is stored quantised and is to be trained, the
        first access loads it and writes a merged, dequantised copy, which is deleted along with this object.
        """
        must_be_dequantised = self.is_trained and quantised.stored_quantisation(self.config)
        if not self.stack.has_weights or not (self.stack.overlays or must_be_dequantised):
            return self.stack.base
        (cache_home() / "models").mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="merged-", dir=cache_home() / "models"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.save(self.load_merged(self.dtype), folder)
        return folder

    @property
    def top_adapter(self) -> Adapter | None:
        """The topmost overlay if it is a saved LoRA adapter, or else None. A run with LoRA trains it further."""
        top = self.stack.overlays[-1] if self.stack.overlays else None
        return top if isinstance(top, Adapter) and top.is_lora else None

    def load(self, dtype: torch.dtype) -> PreTrainedModel:
        """Return a newly loaded model with all its overlays applied.

        Adapters are merged into the weights, except that with `four_bit` the model stays in 4 bits and its last adapter
        stays unmerged.
        """
        return self.load_with_adapter(dtype)[0] if self.four_bit else self.load_merged(dtype)

    def load_merged(self, dtype: torch.dtype, *, skip_top_adapter: bool = False) -> PreTrainedModel:
        """Return a newly loaded model that is dequantised and has every adapter merged into its weights.

        With `skip_top_adapter`, any `top_adapter` is left out altogether.
        """
        overlays = self.stack.overlays[:-1] if skip_top_adapter and self.top_adapter else self.stack.overlays
        model = self._load_base(dtype, four_bit=False)
        peft_model = self._apply_overlays(model, overlays)
        return architecture.freeze_towers(merge_adapter(peft_model) if peft_model else model)

    def load_with_adapter(self, dtype: torch.dtype) -> tuple[PreTrainedModel, "PeftModel | None"]:
        """Load the model without merging `top_adapter`, and return it with peft's wrapper, or None if it has none.

        A checkpoint's adapter is merged, unless `four_bit` is set. Then the base stays in 4 bits, the last adapter of
        either kind stays unmerged, and an overlay that is not LoRA raises `AapoError`.
        """
        overlays = self.stack.overlays
        if self.four_bit and not all(overlay.is_lora for overlay in overlays):
            raise AapoError(
                f"load_in_4bit cannot be used with {self.name}, which holds trained weights other than a LoRA adapter. "
                "Name the final/ folder of its run instead."
            )
        if not self.four_bit and not self.top_adapter:
            return self.load(dtype), None
        model = self._load_base(dtype, self.four_bit)
        return model, self._apply_overlays(model, overlays)

    def meta_model(self) -> PreTrainedModel:
        """Build the unquantised base model on the meta device, where it has shapes but takes no memory."""
        config = copy.deepcopy(self.config)
        quantised.remove_quantisation_config(config)
        auto_class = architecture.auto_class(config, self.is_text_only)
        with self._explain_loading_errors(), torch.device("meta"):
            return architecture.freeze_towers(auto_class.from_config(config, trust_remote_code=self.trust_remote_code))

    def save(self, model: PreTrainedModel, folder: Path) -> None:
        """Write an ordinary model with all the auxiliary files of this source, and check that it loads again."""
        saving.save_weights(model, folder, self.stack.base)
        self.save_auxiliary_files(folder)
        saving.check_saved(model, folder)

    def save_auxiliary_files(self, folder: Path) -> None:
        """Write the generation config, the tokenizer, the chat template and the other files that came with the base."""
        saving.write_generation_config(self.config, self._folder_with("generation_config.json"), self.end_ids, folder)
        has_own_tokenizer = self.tokenizer_folder != self.stack.base
        if has_own_tokenizer:
            saving.copy_auxiliary_files(self.tokenizer_folder, folder)
        saving.copy_auxiliary_files(self.stack.base, folder)
        if has_own_tokenizer:  # This overwrites any of the base's files that a loader would prefer to the tokenizer's.
            self.tokenizer.save_pretrained(folder)
        self.save_chat_template(folder)
        fix_tokenizer_class(folder, self.tokenizer)

    def save_chat_template(self, folder: Path) -> None:
        """Write the chat template that the settings or an overlay gave into `folder`. If neither did, do nothing."""
        candidates = [self.given_template, *(overlay.chat_template for overlay in reversed(self.stack.overlays))]
        if template := next(filter(None, candidates), None):
            (folder / "chat_template.jinja").write_text(template, encoding="utf-8")

    def _load_base(self, dtype: torch.dtype, four_bit: bool) -> PreTrainedModel:
        """Load the base model in eval mode, either held in 4 bits or fully dequantised.

        If weights are missing, set `is_text_only` and try the family's text-only class, if any. Raise `AapoError` if
        some are still missing. On a CPU, this also calls `keep_freed_memory`, which affects the whole process.
        """
        if self.device.type == "cpu":
            keep_freed_memory()
        self._check_loadable()
        is_stored_quantised = bool(quantised.stored_quantisation(self.config))
        read_dtype = dtype
        if self.is_rounded_to_4_bits and not is_stored_quantised:
            read_dtype = getattr(torch, self.dtype_before_rounding)  # The 4-bit values depend on this type.

        model, missing = self._read_base(read_dtype, four_bit)
        if missing and not self.is_text_only and architecture.has_text_only_class(self.config):
            self.is_text_only = True  # The model may have been saved without its towers.
            model, missing = self._read_base(read_dtype, four_bit)
        if missing:
            raise AapoError(f"{self.name} lacks {len(missing)} weights, such as {missing[0]}. Copy it again.")

        if four_bit:
            quantised.prepare_four_bit_layers(model)
        elif self.is_rounded_to_4_bits or is_stored_quantised:
            quantised.dequantise(model, dtype)
            model.cpu()
        if read_dtype != dtype:
            quantised.cast_unquantised(model, dtype)
        # In training mode, dropout would make the trained policy differ from the sampled one.
        return architecture.freeze_towers(model).eval()

    def _read_base(self, dtype: torch.dtype, four_bit: bool) -> tuple[PreTrainedModel, list[str]]:
        """Call `from_pretrained` on the base folder. Return the model and the names of the weights that it lacks.

        `four_bit` says that the model will stay in 4 bits, so that it is read straight onto a CUDA device. It does not
        decide whether the weights are quantised, which `is_rounded_to_4_bits` does.
        """
        config = copy.deepcopy(self.config)
        options: dict[str, Any] = {"config": config, "dtype": dtype, "output_loading_info": True}
        options["use_kernels"] = False  # Newer releases would swap in kernels from the hub, which no self-test has run.
        # Of transformers' own kernels, only the eager one applies a soft cap to attention.
        if getattr(self.text_config, "attn_logit_softcapping", None):
            options["attn_implementation"] = "eager"
        stored = quantised.stored_quantisation(config)
        quantised.request_dequantisation(config)
        if self.is_trained and (self.is_rounded_to_4_bits or stored.get("quant_method") == "bitsandbytes"):
            quantised.check_no_conv1d_layers(self.meta_model(), self.name)
        if self.is_rounded_to_4_bits and not stored:
            meta_model = self.meta_model()
            skipped = quantised.unquantisable_layers(meta_model) + architecture.non_text_modules(meta_model)
            options["quantization_config"] = quantised.four_bit_config(skipped)
        if self.is_rounded_to_4_bits or stored:
            options["device_map"] = {"": self.device if four_bit and self.device.type == "cuda" else "cpu"}
        auto_class = architecture.auto_class(config, self.is_text_only)
        with self._explain_loading_errors(), without_adapter(self.stack.base) as folder:
            model, report = auto_class.from_pretrained(folder, trust_remote_code=self.trust_remote_code, **options)
        return model, sorted(report["missing_keys"])

    def _apply_overlays(self, model: PreTrainedModel, overlays: Sequence[Overlay]) -> "PeftModel | None":
        """Apply the overlays to `model` in place and in order, merging each adapter before the next is applied.

        An overlay that continues an adapter is loaded into that adapter instead. If the last overlay is an adapter,
        leave it unmerged and return peft's wrapper of the model. Otherwise return None.
        """
        peft_model = None
        below = None
        for overlay in overlays:
            if peft_model and not overlay.continues(below):
                architecture.freeze_towers(merge_adapter(peft_model))
                peft_model = None
            peft_model = overlay.apply(model, peft_model)
            below = overlay
        return peft_model

    def _check_loadable(self) -> None:
        """Raise an error if the config or the files' headers show that the model cannot be used."""
        architecture.check_decoder_only(self.config, self.name)
        quantised.check_quantisation(self.config, self.name, self.is_rounded_to_4_bits)
        quantised.check_fp8_scales(self.config, self.stack.base, self.name)

    def _folder_with(self, *files: str) -> Path:
        """Return the folder of the topmost overlay that has one of these files, or else the base's folder."""
        for overlay in reversed(self.stack.overlays):
            if any((overlay.auxiliary_folder / file).is_file() for file in files):
                return overlay.auxiliary_folder
        return self.stack.base

    @contextmanager
    def _explain_loading_errors(self) -> Iterator[None]:
        """Turn any error inside this context into an `AapoError` that says what to do, unless memory ran out."""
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
                f"transformers cannot load {self.name} as a causal language model ({summarise_error(error)}). "
                "Check that the folder is complete."
            ) from None
