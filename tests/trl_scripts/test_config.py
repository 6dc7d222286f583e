"""GRPOConfig against TRL's own, and everything that the trainer refuses."""

import dataclasses
import inspect

import pytest
import torch
from support import runs
from transformers import BitsAndBytesConfig, HfArgumentParser, TrainerCallback

import aapo
from aapo import AapoError
from aapo.config.training import TrainSettings
from aapo.config.trl.script import translate_keywords
from aapo.data import loading
from aapo.trl import AAPOConfig, AAPOTrainer, AsyncGRPOConfig, AsyncGRPOTrainer, GRPOConfig, GRPOTrainer
from aapo.trl.settings import MOST_ROWS_WITHOUT_PROMPT_LIMIT


def settings_of(trainer):
    return TrainSettings.from_dict(trainer._translate().values | {"model": "any"})


def test_the_fields_and_their_defaults_are_trls():
    trl = pytest.importorskip("trl")
    ours, theirs = (
        {one.name: one.default for one in dataclasses.fields(kind)} for kind in (GRPOConfig, trl.GRPOConfig)
    )
    assert ours == theirs
    assert list(inspect.signature(GRPOTrainer).parameters) == [*inspect.signature(trl.GRPOTrainer).parameters, "agent"]
    given = {"use_cpu": True, "bf16": False, "eval_strategy": "steps", "scale_rewards": False, "loss_type": "cispo"}
    derived = ("output_dir", "report_to", "eval_steps", "do_eval", "scale_rewards", "epsilon_high", "should_save")
    ours, theirs = ([getattr(kind(**given), name) for name in derived] for kind in (GRPOConfig, trl.GRPOConfig))
    assert ours == theirs


def test_trls_own_config_gives_the_same_settings(make_trainer, config, prompts):
    trl = pytest.importorskip("trl")
    given = {"gradient_accumulation_steps": 2, "beta": 0.1, "warmup_steps": 1, "lr_scheduler_type": "cosine"}
    given |= {"eval_strategy": "steps", "load_best_model_at_end": True}
    data = {"train_dataset": prompts(), "eval_dataset": prompts(2)}
    theirs = make_trainer(args=trl.GRPOConfig(**config | given), **data)
    assert settings_of(theirs) == settings_of(make_trainer(given, **data))
    assert (theirs.args.metric_for_best_model, theirs.args.greater_is_better) == ("reward", True)


def test_the_defaults_train_as_trls_do(make_trainer):
    settings = settings_of(make_trainer(args=None))
    assert (settings.algorithm, settings.normaliser, settings.beta) == ("grpo", "step_tokens", 0)
    assert (settings.prompts_per_step, settings.max_steps, settings.lr_scheduler_type) == (1, 21, "linear")
    assert (settings.num_generations_eval, settings.eval_temperature, settings.save_steps) == (8, 1, 500)
    assert settings.output_dir.endswith("-GRPO") and settings.max_prompt_length > 10**5
    assert MOST_ROWS_WITHOUT_PROMPT_LIMIT == loading._MAX_ROWS_CHECKED_UP_FRONT


def test_aapo_is_chosen_by_the_trainer_or_the_config(make_trainer, config):
    expected = TrainSettings.from_dict({"model": "any", "dataset": "any"})
    margin_names = ("algorithm", "margin", "margin_clip", "margin_low", "margin_high")
    assert [getattr(AAPOConfig(), name) for name in margin_names] == [getattr(expected, name) for name in margin_names]
    for trainer in (make_trainer(kind=AAPOTrainer), make_trainer(args=AAPOConfig(**config))):
        assert settings_of(trainer).resolved_algorithm == expected.resolved_algorithm
    settings = settings_of(make_trainer(kind=AAPOTrainer, args=AAPOConfig(**config, beta=0.1, margin="expected")))
    assert (settings.beta, settings.margin) == (0.1, "expected")


def test_aapos_settings_and_later_changes_are_followed(make_trainer):
    trainer = make_trainer({"max_prompt_length": 9, "prompts_per_step": 3, "warmup_ratio": 0.5, "logging_dir": "x"})
    trainer.args.lr_scheduler_type, trainer.args.max_grad_norm, trainer.args.reward_label = "linear", None, "good"
    trainer.args.model_init_kwargs = {"dtype": torch.bfloat16, "device_map": None, "quantization_config": None}
    expected = {"max_prompt_length": 9, "prompts_per_step": 3, "warmup_ratio": 0.5, "max_grad_norm": 0}
    assert vars(settings_of(trainer)).items() >= (expected | {"reward_label": "good", "dtype": "bfloat16"}).items()


def test_a_scripts_own_subclass_is_parsed_and_keeps_its_fields_and_its_token_to_itself(make_trainer):
    @dataclasses.dataclass(repr=False)
    class Mine(GRPOConfig):
        system_prompt: str = "mine"

    flags = ["--beta", "0.5", "--hub_token", "secret", "--chat_template_kwargs", '{"a": 1}']
    (args,) = HfArgumentParser(Mine).parse_args_into_dataclasses(flags)
    settings = settings_of(make_trainer(args=dataclasses.replace(args, seed=3)))
    assert (settings.beta, settings.seed, settings.system_prompt) == (0.5, 3, None)
    assert settings.chat_template_kwargs == {"a": 1} and "secret" not in f"{args} {settings} {args.to_dict()}"


@pytest.mark.parametrize("name", ["lerning_rate", "eval_stratgy", "reward_funcs"])
def test_an_unknown_keyword_is_refused_at_once(name):
    with pytest.raises(AapoError, match=f"GRPOConfig has no setting '{name}'"):
        GRPOConfig(**{name: 1})


def test_every_setting_that_cannot_be_followed_is_named_in_one_error(make_trainer):
    refused = {"loss_type": "sapo", "scale_rewards": "batch", "sync_ref_model": True, "min_p": 0.1, "delta": 2}
    refused |= {"repetition_penalty": 1.1, "generation_kwargs": {"num_beams": 2}, "top_entropy_quantile": 0.2}
    refused |= {"optim": "sgd", "lr_scheduler_type": "polynomial", "neftune_noise_alpha": 5, "entropy_coef": 0.1}
    refused |= {"eval_strategy": "steps", "save_strategy": "often", "data_seed": 1, "num_processes": 2}
    with pytest.raises(AapoError) as refusal:
        make_trainer(refused, quantization_config=BitsAndBytesConfig(load_in_8bit=True))
    lines = str(refusal.value).splitlines()[1:]
    assert len(lines) == len(refused) + 1
    assert [name for name in [*refused, "load_in_8bit"] if not any(name in line for line in lines)] == []


class ClipsGradients(TrainerCallback):
    def on_pre_optimizer_step(self, *_, **__): ...


class OwnLoss(GRPOTrainer):
    def compute_loss(self, *_): ...


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"optimizers": (object(), None)}, "optimizers"),
        ({"rollout_func": print}, "rollout_func"),
        ({"reward_funcs": None}, "reward_funcs"),
        ({"train_dataset": None}, "train_dataset"),
        ({"model": 3}, "model cannot be"),
        ({"args": {"beta": 1}}, "args cannot be"),
        ({"callbacks": [ClipsGradients]}, "ClipsGradients.on_pre_optimizer_step"),
        ({"kind": OwnLoss}, "compute_loss"),
        ({"changes": {"max_completion_length": None}}, "max_completion_length"),
        ({"changes": {"load_best_model_at_end": True}}, "eval_dataset"),
        ({"changes": {"eval_on_start": True, "metric_for_best_model": "eval_loss"}, "eval_dataset": "a"}, "eval_loss"),
    ],
)
def test_code_that_would_never_run_is_refused(arguments, message, make_trainer):
    with pytest.raises(AapoError, match=message):
        make_trainer(**arguments)


def test_trls_parser_is_pointed_to():
    with pytest.raises(ImportError, match="Keep importing it from trl"):
        from aapo.trl import TrlParser  # noqa: F401


def test_the_asynchronous_config_has_trls_defaults_and_its_names_are_translated(make_trainer):
    trl = pytest.importorskip("trl")
    theirs = {one.name: one.default for one in dataclasses.fields(trl.AsyncGRPOConfig)}
    assert all(getattr(AsyncGRPOConfig(), name) == theirs[name] for name in AsyncGRPOConfig.__annotations__)

    given = {"vllm_importance_sampling_clip_max": 3.0, "token_budget": 900, "use_cpu": True, "bf16": False}
    ours = settings_of(make_trainer(kind=AsyncGRPOTrainer, args=AsyncGRPOConfig("out", **given)))
    keywords = {"args": trl.AsyncGRPOConfig("out", **given), "model": "any", "dataset": "any"}
    for settings in (ours, TrainSettings.from_dict(translate_keywords(keywords))):
        assert (settings.max_staleness, settings.server_urls) == (4, ["http://localhost:8000"])
        assert (settings.stale_ratio_bounds, settings.micro_batch_tokens) == ((0.5, 3.0), 900)
        assert (settings.max_completion_length, settings.lr_scheduler_type) == (2048, "constant")
    assert settings_of(make_trainer({"vllm_server_base_url": "http://localhost:8000"})).server_url is None
    with pytest.raises(aapo.AapoError, match="weight_sync_steps is not offered"):
        make_trainer(kind=AsyncGRPOTrainer, args=AsyncGRPOConfig("out", weight_sync_steps=2))


def test_an_asynchronous_script_trains_without_a_server(make_trainer, config):
    args = AsyncGRPOConfig(**config, vllm_server_base_url=None, max_staleness=1)
    trainer = make_trainer(kind=AsyncGRPOTrainer, args=args)
    assert trainer.train().global_step == 2
    assert [row["staleness"] for row in runs.rows("out/metrics.jsonl")] == [0, 1]
