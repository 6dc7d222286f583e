"""`GRPOTrainer` and `AAPOTrainer`: TRL's methods on top of an ordinary aapo run."""

import atexit
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from transformers import DefaultFlowCallback, TrainerCallback, TrainerControl, TrainerState, trainer_pt_utils
from transformers.trainer_callback import CallbackHandler
from transformers.trainer_utils import TrainOutput, speed_metrics

from aapo.config.builders import find_model_source
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks, join_ranks
from aapo.errors import AapoError
from aapo.runs.best_step import BestStepRule
from aapo.runs.checkpoints import checkpoints_of
from aapo.runs.folder import RunFolder
from aapo.runs.publishing import default_repo_id, open_repository, push_folder
from aapo.training.held_out_only import score_without_training
from aapo.training.run import run_training
from aapo.trl import output_dir as run_folder
from aapo.trl.config import AAPOConfig, AsyncGRPOConfig, GRPOConfig
from aapo.trl.events import TrainerCallbacks
from aapo.trl.metrics import evaluation_metrics
from aapo.trl.model import TrainerModel
from aapo.trl.saving import save_model_files
from aapo.trl.settings import TranslatedConfig, translate_config
from aapo.trl.unsupported import check_arguments, check_callbacks, check_early_stopping, check_subclass
from aapo.utils.console import ignore_closed_output, is_first_process, notice
from aapo.utils.paths import user_path
from aapo.utils.storage import append_jsonl


class GRPOTrainer:
    """TRL's GRPOTrainer, with the same arguments. What aapo does not offer raises an AapoError that names it.

    `args.output_dir` becomes an ordinary run folder, on which `aapo status`, `aapo eval` and `aapo export` work.
    """

    config_class: type[GRPOConfig] = GRPOConfig
    _own_settings: Mapping[str, Any] = {}

    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: GRPOConfig | None = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        reward_processing_classes: Any = None,
        callbacks: Sequence[Any] | None = None,
        optimizers: tuple[Any, Any] = (None, None),
        quantization_config: Any = None,
        peft_config: Any = None,
        tools: Sequence[Callable[..., Any]] | None = None,
        rollout_func: None = None,
        environment_factory: Any = None,
        agent: Any = None,
    ) -> None:
        check_subclass(type(self))
        check_arguments(train_dataset, environment_factory or agent, optimizers, rollout_func)
        self._model = TrainerModel(model, peft_config)
        if args is None:
            args = self.config_class(
                f"{Path(self._model.name).name}-{self.config_class.__name__.removesuffix('Config')}"
            )
        elif not hasattr(args, "num_generations"):
            raise AapoError(f"args cannot be a {type(args).__name__}. Give a {self.config_class.__name__}.")
        self.args: Any = args
        self.train_dataset, self.eval_dataset = train_dataset, eval_dataset
        is_list = isinstance(reward_funcs, list | tuple)
        self.reward_funcs = list(reward_funcs) if is_list else [] if reward_funcs is None else [reward_funcs]
        self.reward_processing_classes = reward_processing_classes
        self.tools, self.environment_factory, self.agent = tools, environment_factory, agent
        self.hub_model_id: str | None = None
        self._quantization_config = quantization_config if self._model.loaded is None else None
        self._is_training = False
        config = self._translate()  # A setting is refused here, before the script does anything more.
        self.callback_handler = CallbackHandler([DefaultFlowCallback, *(callbacks or [])], None, None, None, None)
        check_callbacks(self.callback_handler.callbacks)
        self.processing_class = self._find_tokenizer(config) if processing_class is None else processing_class
        self._models_tokenizer = _describe_tokenizer(self.processing_class) if processing_class is None else None
        tokenizer = getattr(self.processing_class, "tokenizer", self.processing_class)
        if tokenizer.pad_token is None:
            tokenizer.pad_token = tokenizer.eos_token
        self._reset_state()
        self._call_callbacks("on_init_end")

    @ignore_closed_output()
    def train(self, resume_from_checkpoint: str | os.PathLike[str] | bool | None = None) -> TrainOutput:
        """Train, and return the number of steps, the mean loss and the final metrics.

        As in TRL, training starts afresh unless `resume_from_checkpoint` is True, for the newest checkpoint in
        output_dir, or the path of a checkpoint. A run that is in the way moves to earlier-N/ in output_dir.
        """
        check_callbacks(self.callback_handler.callbacks)
        check_early_stopping(self.callback_handler.callbacks, self.args)
        config, folder = self._translate(), RunFolder(self.args.output_dir)
        checkpoint = run_folder.find_checkpoint(folder, resume_from_checkpoint) if resume_from_checkpoint else None
        if self._model.has_been_trained:
            self._load_model()  # Its folder may be about to move.
        resumed_recipe = RunFolder(checkpoint.parent.parent).recipe() if checkpoint else None
        settings = self._build_settings(config, self._model.settings_for_training(resumed_recipe))
        notice(f"How this run compares with TRL's:{config.notes}")
        with self._joined_ranks() as ranks:
            if self.args.push_to_hub:  # A refusal should come before the training, and not after it.
                self.hub_model_id = ranks.run_on_first(self._open_repository)
            self._model.release_device(settings)
            ranks.barrier()  # No rank may still be reading the folder.
            earlier = ranks.run_on_first(lambda: run_folder.prepare_output_dir(folder, checkpoint, settings.model))
            events = TrainerCallbacks(self, config, folder)
            try:
                self._run(settings, events)
            finally:
                if earlier and ranks.is_first and not events.has_begun:
                    run_folder.put_back(folder, earlier)
        if self.args.push_to_hub:
            self.push_to_hub()
        return TrainOutput(self.state.global_step, events.summary["train_loss"], events.summary)

    @ignore_closed_output()
    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: object = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Score the present model with the trainer's rewards, and return metrics such as eval_reward.

        `eval_dataset` replaces the trainer's, or is the name of one of them. `ignore_keys` has no effect. Nothing is
        written to output_dir.
        """
        if self._is_training:
            raise AapoError("evaluate() cannot run during training. Set control.should_evaluate in the callback.")
        held_out = self.eval_dataset if eval_dataset is None else eval_dataset
        if isinstance(held_out, str) and isinstance(self.eval_dataset, Mapping):
            held_out = self.eval_dataset.get(held_out, held_out)
        if held_out is None:
            raise AapoError("There is nothing to evaluate on. Give eval_dataset to the trainer, or to evaluate().")
        start_time = time.time()
        settings = self._build_settings(self._translate(held_out), self._model.settings_for_loading())
        with self._joined_ranks():
            scored = score_without_training(settings, self.state.global_step)
        metrics = evaluation_metrics(scored, metric_key_prefix, is_named=isinstance(held_out, Mapping))
        metrics |= speed_metrics(metric_key_prefix, start_time, sum(len(groups) for _, groups in scored))
        self.log(metrics)
        self._call_callbacks("on_evaluate", metrics=metrics)
        return metrics

    def save_model(self, output_dir: str | os.PathLike[str] | None = None) -> None:
        """Write the model and its tokenizer, by default to `args.output_dir`. Under LoRA, the adapter is written.

        Only rank 0 writes.
        """
        if not self.is_world_process_zero():
            return
        target, folder = user_path(os.fspath(output_dir or self.args.output_dir)), RunFolder(self.args.output_dir)
        names = self._save_to(target)
        if target.resolve() == folder.path.resolve() and folder.exists():
            run_folder.record_saved_files(folder, names)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        **card_details: object,
    ) -> str | None:
        """Upload what `save_model` writes to `args.hub_model_id`, and return the commit's URL, or None on other ranks.

        Only rank 0 uploads, and the upload always blocks. The model card is aapo's own, so `card_details` such as
        dataset_name have no effect. A `revision` other than main raises `AapoError`.
        """
        if not self.is_world_process_zero():
            return None
        token = token or self.args.hub_token
        self.hub_model_id = self._open_repository(token, revision)
        folder = user_path(self.args.output_dir)
        with tempfile.TemporaryDirectory(prefix=".upload-", dir=folder if folder.is_dir() else None) as scratch:
            self._save_to(Path(scratch))
            url = push_folder(Path(scratch), self.hub_model_id, token=token, commit_message=commit_message)
        notice(f"The model is uploaded to {url}")
        return url

    @property
    def model(self) -> Any:
        """The model as it is now, which under LoRA is a PeftModel. It is loaded when it is first asked for."""
        if self._is_training and self.callback_handler.model is not None:
            return self.callback_handler.model
        return self._load_model()

    @model.setter
    def model(self, model: Any) -> None:
        self._model = TrainerModel(model, None)

    @cached_property
    def accelerator(self) -> Any:
        """An Accelerator for the script's own use, such as `accelerator.print`. Training does not use it."""
        from accelerate import Accelerator

        with self._joined_ranks():  # The process group that accelerate would start cannot send tensors of the CPU.
            return Accelerator(cpu=self.args.device.type == "cpu")

    def add_callback(self, callback: TrainerCallback | type[TrainerCallback]) -> None:
        self.callback_handler.add_callback(callback)

    def pop_callback(self, callback: TrainerCallback | type[TrainerCallback]) -> TrainerCallback | None:
        return self.callback_handler.pop_callback(callback)

    def remove_callback(self, callback: TrainerCallback | type[TrainerCallback]) -> None:
        self.callback_handler.remove_callback(callback)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Add the epoch to `logs`, append them to `state.log_history`, and call the callbacks' `on_log`.

        During training, they are also appended to log_history.jsonl in output_dir. `start_time` has no effect.
        """
        logs["epoch"] = self.state.epoch
        row = {**logs, "step": self.state.global_step}
        self.state.log_history.append(row)
        self._call_callbacks("on_log", logs=logs)
        if self._is_training and self.is_world_process_zero():  # A resumed run reads its history from this file.
            append_jsonl(user_path(self.args.output_dir) / run_folder.LOG_HISTORY, [row])

    log_metrics = trainer_pt_utils.log_metrics

    def save_metrics(self, split: str, metrics: dict[str, float], combined: bool = True) -> None:
        """Write the metrics to SPLIT_results.json in output_dir and, if `combined`, add them to all_results.json."""
        user_path(self.args.output_dir).mkdir(parents=True, exist_ok=True)
        trainer_pt_utils.save_metrics(self, split, metrics, combined)

    def save_state(self) -> None:
        """Write `state` to trainer_state.json in output_dir."""
        user_path(self.args.output_dir).mkdir(parents=True, exist_ok=True)
        trainer_pt_utils.save_state(self)

    def create_model_card(self, *_: object, **__: object) -> None:
        """Do nothing, because the model that a run exports already has a card with its recipe and scores."""

    def end(self) -> None:
        """Do nothing, because `train` closes the trackers, and the processes disconnect when they exit."""

    def is_world_process_zero(self) -> bool:
        return is_first_process()

    def is_local_process_zero(self) -> bool:
        return self.args.local_process_index == 0

    def _run(self, settings: TrainSettings, events: TrainerCallbacks) -> None:
        """Run the training, and then give `model` the run's final weights, or its last checkpoint's if it failed.

        An error from one of the script's callbacks is raised as it was, not as an `AapoError`.
        """
        self._reset_state()
        self._is_training, self.callback_handler.model = True, None
        folder = events.folder
        step = None
        try:
            run_training(settings, [events])
            step = folder.final_step()
        except BaseException:
            if self.state.global_step and (steps := checkpoints_of(folder).steps()):
                step = steps[-1]
                notice("A script resumes only if it calls train(resume_from_checkpoint=True).")
            if events.failure:
                raise events.failure from None
            raise
        finally:
            self._is_training = False
            self.callback_handler.model = self.callback_handler.optimizer = self.callback_handler.lr_scheduler = None
            if self.is_world_process_zero():
                run_folder.link_checkpoints(folder, events.config.updates_per_step)
            self._model.adopt(settings, step)

    def _translate(self, held_out: Any = None) -> TranslatedConfig:
        """Translate the present `args` and the trainer's arguments, which a script may change, into aapo's settings.

        `held_out` replaces `eval_dataset`, which is otherwise included only if `args` asks for evaluation.
        """
        args = self.args
        if held_out is None and (args.eval_strategy != "no" or args.eval_on_start or args.load_best_model_at_end):
            held_out = self.eval_dataset
        arguments = {
            **self._own_settings,
            "dataset": self.train_dataset,
            "eval_dataset": dict(held_out) if isinstance(held_out, Mapping) else held_out,
            "reward_funcs": self.reward_funcs,
            "reward_processing_classes": self.reward_processing_classes,
            "tools": self.tools,
            "environment_factory": self.environment_factory,
            "agent": self.agent,
            "peft_config": self._model.peft_config,
        }
        given = {name: value for name, value in arguments.items() if value is not None}
        return translate_config(args, given, self._quantization_config)

    def _build_settings(self, config: TranslatedConfig, model: Mapping[str, Any]) -> TrainSettings:
        """Return a run's settings, made from the config, the settings in `model` and the script's own tokenizer."""
        values = {name: value for name, value in config.values.items() if name != "peft_config"} | dict(model)
        if self._has_own_tokenizer:
            values["processing_class"] = _without_last_call(self.processing_class)
        settings = TrainSettings.from_dict(values)
        return settings.replace(lora_dropout=0.0) if self.args.disable_dropout else settings

    def _find_tokenizer(self, config: TranslatedConfig) -> Any:
        """Load the model's own tokenizer, and make it pad on the left as in TRL."""
        if not self._model.name:
            raise AapoError("The model does not say where its tokenizer is. Give it as processing_class.")
        values = config.values | {"model": self._model.name, "load_in_4bit": False, "peft_config": None}
        tokenizer = find_model_source(TrainSettings.from_dict(values), weights=False).tokenizer
        tokenizer.padding_side = "left"
        return tokenizer

    @property
    def _has_own_tokenizer(self) -> bool:
        """Whether the script gave the tokenizer, or has changed or replaced the model's."""
        return self._models_tokenizer is None or self._models_tokenizer != _describe_tokenizer(self.processing_class)

    def _load_model(self) -> Any:
        """Return the model in memory, after loading it if it is not loaded yet."""
        if self._model.loaded is None:
            options = self.args.model_init_kwargs or {}
            settings = self._build_settings(self._translate(), self._model.settings_for_loading())
            self._model.load(settings, options.get("dtype") or options.get("torch_dtype"))
        return self._model.loaded

    def _save_to(self, target: Path) -> list[str]:
        """Write the model and its tokenizer to `target`, and return the names written.

        The run's export is copied if it has the present weights. Raise `AapoError` for a sharded model in training.
        """
        if self._is_training and self.args.fsdp and self.args.world_size > 1:
            raise AapoError("A sharded model cannot be saved during training. Set control.should_save instead.")
        exported = None if self._is_training else self._model.exported_folder()
        keeps_tokenizer = exported and (exported / "tokenizer_config.json").exists() and not self._has_own_tokenizer
        tokenizer = None if keeps_tokenizer else self.processing_class
        return save_model_files(exported or self.model, tokenizer, self._model.name, target)

    def _open_repository(self, token: str | None = None, revision: str | None = None) -> str:
        """Create the Hub repository unless it exists, and return its id. Raise for any revision other than main."""
        if (revision or self.args.hub_revision) not in (None, "main"):
            raise AapoError("hub_revision is not offered. Leave the revision out to upload to the main branch.")
        name = self.args.hub_model_id or default_repo_id(user_path(self.args.output_dir))
        return open_repository(name, private=self.args.hub_private_repo, token=token or self.args.hub_token).id

    def _reset_state(self) -> None:
        """Replace `state` and `control` with new ones, and fill in the defaults for the best metric in `args`.

        Those are `metric_for_best_model` and `greater_is_better`, which EarlyStoppingCallback reads.
        """
        self.control = TrainerControl()
        self.state = TrainerState(
            is_world_process_zero=self.is_world_process_zero(), is_local_process_zero=self.is_local_process_zero()
        )
        args = self.args
        if args.load_best_model_at_end and args.metric_for_best_model == "loss":  # TRL's own config fills this in.
            args.metric_for_best_model = args.greater_is_better = None
        if args.load_best_model_at_end or args.metric_for_best_model:
            rule = BestStepRule(args.metric_for_best_model, args.greater_is_better)
            args.metric_for_best_model, args.greater_is_better = rule.metric, rule.prefers_greater

    def _call_callbacks(self, event: str, **details: object) -> None:
        """Call each callback's method for this event, and keep the `control` that results.

        Outside training, `on_evaluate` first loads the model if the script has callbacks of its own.
        """
        handler = self.callback_handler
        handler.processing_class = self.processing_class
        if not self._is_training:  # The first callback is DefaultFlowCallback, which needs no model.
            handler.model = self.model if event == "on_evaluate" and handler.callbacks[1:] else self._model.loaded
        self.control = getattr(handler, event)(self.args, self.state, self.control, **details)

    @contextmanager
    def _joined_ranks(self) -> Iterator[Ranks]:
        """Connect the processes of torchrun, and yield their `Ranks`.

        Unless the block raises, they stay connected until they exit, because they cannot reliably connect twice.
        """
        with ExitStack() as stack:
            ranks = stack.enter_context(join_ranks(self.args.device, self.args.ddp_timeout))
            yield ranks
            if ranks.size > 1:
                atexit.register(stack.pop_all().close)


class AAPOTrainer(GRPOTrainer):
    """GRPOTrainer with the AAPO algorithm. It takes an AAPOConfig or a GRPOConfig."""

    config_class = AAPOConfig
    _own_settings: Mapping[str, Any] = {"algorithm": "aapo"}


class AsyncGRPOTrainer(GRPOTrainer):
    """TRL's AsyncGRPOTrainer. Any trainer samples ahead if its config has `max_staleness`."""

    config_class = AsyncGRPOConfig

    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: Any = None,
        train_dataset: Any = None,
        processing_class: Any = None,
        **more: Any,
    ) -> None:
        super().__init__(model, reward_funcs, args, train_dataset, processing_class=processing_class, **more)


def _describe_tokenizer(tokenizer: Any) -> tuple[object, ...]:
    """Return a value that changes if a script replaces the tokenizer, or edits what prompts depend on."""
    text_part = getattr(tokenizer, "tokenizer", tokenizer)
    return tokenizer, text_part.chat_template, len(text_part), text_part.eos_token, text_part.bos_token


def _without_last_call(tokenizer: Any) -> Any:
    """Turn off, in place, the padding and truncation that the tokenizer's last call left on, and return the tokenizer.

    They would otherwise make it look like another tokenizer to a resumed run.
    """
    if backend := getattr(tokenizer, "backend_tokenizer", None):
        backend.no_padding()
        backend.no_truncation()
    return tokenizer
