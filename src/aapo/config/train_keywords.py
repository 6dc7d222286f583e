"""The keywords of `aapo.train`, for editors and type checkers.

tools/train_keywords.py writes this file from the settings. Edit those instead, and run `make docs`.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol, TypedDict


class TorchDtype(Protocol):
    """A `torch.dtype`, described here so that torch need not be imported."""

    @property
    def is_floating_point(self) -> bool: ...


class TrainKeywords(TypedDict, total=False):
    args: object
    """A GRPOConfig, whose settings are translated. It cannot be combined with a recipe."""
    peft_config: object
    """A LoraConfig, in place of the lora_* settings."""
    question_column: str | None
    """Column that holds the question; a.b names a nested field. By default, it is detected. (default: None)"""
    answer_column: str | None
    """Column that holds the gold answer. By default, it is detected. (default: None)"""
    prompt_template: str | None
    """Text of the prompt, with column names in braces, such as '{passage} Q: {question}'. (default: None)"""
    choice_numbering: Literal["auto", "from_0", "from_1", "text"]
    """How a number in the answer column names a multiple-choice option: as an index from 0, as an index from 1, or
    as the option's own text. (default: 'auto')
    """
    dataset_config: str | None
    """Configuration (subset) of a dataset on the hub. (default: None)"""
    dataset_split: str | None
    """Split of a hub dataset or a folder. By default, train, or the only split there is. (default: None)"""
    encoding: str | None
    """Encoding of text files, such as cp1251. By default, it is detected. (default: None)"""
    continue_final_message: bool
    """If a prompt ends with an assistant message, keep it for the model to continue. (default: False)"""
    build_prompt: bool | Literal["auto"]
    """Add a row's passage, choices and system text to its question. With auto they are added, unless the question is
    in a prompt or messages column and you use your own rewards or trl_prompts. (default: 'auto')
    """
    trl_prompts: bool
    """Tokenise a prompt column as TRL does, so that plain text gets no chat template. (default: False)"""
    reader_version: int
    """Version of the rules that turn rows into prompts. Lower ones are for runs that an earlier release began.
    (default: 3)
    """
    model: object
    """The model: a hub id, a folder or a GGUF file. (required)"""
    model_revision: str | None
    """Branch, tag or commit of a model on the hub. (default: None)"""
    trust_remote_code: bool
    """Allow Python code that comes with the model to run. (default: False)"""
    device: Literal["auto", "cuda", "mps", "cpu"]
    """Kind of device to compute on. With auto, a GPU is used if there is one. (default: 'auto')"""
    dtype: Literal["auto", "float32", "bfloat16", "float16", "fp32", "bf16", "fp16"] | TorchDtype
    """Precision to compute in. With auto, it is bfloat16 where the hardware supports that. (default: 'auto')"""
    seed: int
    """Random seed for the order of the data and for sampling. (default: 42)"""
    system_prompt: str | None
    """System message to add to prompts that have none. (default: None)"""
    system_prompt_file: str | PathLike[str] | None
    """Text file whose content is used in place of system_prompt. (default: None)"""
    chat_template: str | PathLike[str] | None
    """A Jinja chat template, a file that holds one, or none to send text prompts exactly as they are. By default,
    the model's own template is used. (default: None)
    """
    chat_template_kwargs: Mapping[str, Any]
    """Extra arguments for the chat template, such as enable_thinking. (default: {})"""
    template_date: str | date
    """Date that a chat template shows as today's, so that prompts never change. (default: '2026-01-01')"""
    stop: Sequence[str] | None
    """Strings that end a completion and are kept in it. On the command line, give each as its own argument, or all
    as one JSON list. (default: [])
    """
    top_k: int
    """Sample only among the k likeliest tokens. 0 turns this off. (default: 0)"""
    sampling_batch_size: int | None
    """Completions to sample at once. By default, the device and its memory decide. (default: None)"""
    load_in_4bit: bool
    """Quantise the model to 4 bits with bitsandbytes. Training then needs lora_r. (default: False)"""
    use_vllm: bool | Literal["auto"]
    """Sample with vLLM in this process. With auto, vLLM is used where it can run the job. (default: False)"""
    vllm_gpu_memory_utilization: float | None
    """Share of a GPU's memory for vLLM. (default: 0.4)"""
    grade_truncated: Literal["marked", "any"]
    """What counts as the answer of a completion that was cut off. With marked, only an answer marked as final, such
    as a boxed one; with any, its last number too. (default: 'marked')
    """
    grader_timeout: float
    """Seconds allowed for grading one completion. (default: 5.0)"""
    data_dir: str | PathLike[str] | None
    """Folder with local copies of the built-in benchmarks. By default, they come from the hub. (default: None)"""
    allow_code_execution: bool
    """Allow code that the model writes to run on this machine. (default: False)"""
    code_timeout: float
    """Seconds allowed for one test of the model's code. (default: 6.0)"""
    code_memory_mb: int
    """Megabytes allowed for one test of the model's code. (default: 2048)"""
    code_runner: str | None
    """Command that starts Python for the model's code, such as in a container. By default, bubblewrap is used.
    (default: None)
    """
    tools: object
    """Functions that the model may call. Each is the built-in python, file.py:function, a mapping with a schema and
    a function, or mcp: followed by a server's URL or command. (default: [])
    """
    environment_factory: object
    """Class that makes each rollout's environment, as file.py:Class. Its methods are tools. (default: None)"""
    max_tool_calling_iterations: int | None
    """Most turns of a rollout whose tool calls are run. By default, there is no limit. (default: None)"""
    tool_timeout: float
    """Seconds allowed for one tool call. (default: 60.0)"""
    concurrent_tools: bool
    """Run tools that are not async in threads. If false, they run one after another, with no time limit. (default:
    True)
    """
    agent: Any
    """Async function that plays each rollout through an OpenAI client, as file.py:function. (default: None)"""
    agent_timeout: float
    """Seconds allowed for one rollout of the agent, apart from the model's time. (default: 300.0)"""
    reward_funcs: object
    """The rewards. Each is a built-in one such as accuracy, your own as file.py:function, a reward model's hub id or
    folder, or judge. (default: ['accuracy'])
    """
    reward_weights: Sequence[float] | float | None
    """Weight of each reward, in the order of reward_funcs. By default, all are 1. (default: None)"""
    reward_datasets: Mapping[str, Sequence[str] | str]
    """For a reward that applies to only some of the named datasets, their names, as in {accuracy: [maths]}.
    (default: {})
    """
    concurrent_rewards: bool
    """Call your reward functions on each group as it finishes, in threads, while sampling goes on. (default: False)"""
    reward_processing_classes: object
    """Tokenizer of each reward model, in the order of reward_funcs, with none for the other rewards. By default,
    each model's own. (default: None)
    """
    reward_label: str | None
    """For a reward model with several labels, the one whose probability is the reward. By default, the reward is the
    first logit. (default: None)
    """
    judge_url: str | None
    """URL of the judge's OpenAI-compatible server. Put any key in AAPO_JUDGE_API_KEY. (default: None)"""
    judge_model: str | None
    """Name of the judge's model on that server. (default: None)"""
    judge_rubric: str | None
    """Text that tells the judge what makes a good completion. (default: None)"""
    judge_rubric_file: str | PathLike[str] | None
    """Text file whose content is used in place of judge_rubric. (default: None)"""
    judge_columns: Sequence[str] | str
    """Columns that the judge sees besides the prompt and the completion, such as answer. (default: [])"""
    judge_max_score: float
    """The judge scores from 0 to this. The reward is its score divided by this. (default: 10.0)"""
    judge_options: Mapping[str, Any]
    """Further fields of each request to the judge, such as max_tokens. The temperature is 0, unless you give
    another, or null to send none. (default: {})
    """
    judge_concurrency: int
    """Most requests that each process has open at once. (default: 128)"""
    judge_retries: int
    """Times to retry a failed request before the run stops. (default: 5)"""
    judge_timeout: float
    """Seconds to wait for one reply. (default: 120.0)"""
    judge_cache: str | PathLike[str] | Literal[False] | None
    """Folder that caches the judge's verdicts across runs, or none for no cache. With auto, it is under $AAPO_CACHE
    or ~/.cache/aapo. (default: 'auto')
    """
    server_url: str | None
    """URLs of vLLM servers to sample from, separated by commas. They get the policy's weights. (default: None)"""
    server_model: str | None
    """Name of the model on the server, if it serves several. (default: None)"""
    server_timeout: float
    """Seconds without a response after which a request is sent again. (default: 600.0)"""
    server_retries: int
    """Times to retry a failed request. Eight retries take about three minutes. (default: 8)"""
    reference_server_url: str | None
    """URLs of vLLM servers that hold the starting model, and sample only for the reference. (default: None)"""
    weight_transfer: Literal["folder", "nccl"]
    """How full weights reach a vLLM server: through files in output_dir, or over NCCL. (default: 'folder')"""
    launcher: Literal["local", "ray", "slurm"]
    """Where the trainers and the samplers are started. (default: 'local')"""
    num_samplers: int
    """Samplers to start on devices of their own. With 0, the trainers sample. (default: 0)"""
    devices_per_sampler: int
    """GPUs over which each vLLM sampler splits the model. (default: 1)"""
    num_nodes: int
    """Hosts that each run num_processes trainers. (default: 1)"""
    num_sampler_nodes: int
    """Further hosts for the samplers. With 0, they are spread over the trainers' hosts. (default: 0)"""
    max_restarts: int
    """Times in a row that a sampler, or a job on Ray or Slurm, is restarted with no progress. (default: 3)"""
    ray_address: str | None
    """Ray cluster to join, such as auto. By default, $RAY_ADDRESS, or else a new local one. (default: None)"""
    slurm_options: Mapping[str, Any]
    """Options of the Slurm job under submitit's names, such as partition, time and mem. (default: {})"""
    vllm_options: Mapping[str, Any]
    """Further flags for the vLLM samplers that the job starts, such as {max_num_seqs: 512}. (default: {})"""
    dataset: object
    """The training problems: a hub id, a file, a folder, or a mapping of names to several. (required)"""
    dataset_weights: Sequence[float] | float | Mapping[str, float] | None
    """Each named dataset's share of the prompts, by name or in order. By default, its size decides. (default: None)"""
    processing_class: object
    """Folder of a tokenizer to use in place of the model's own. (default: None)"""
    output_dir: str | PathLike[str]
    """Folder that the run writes to. With a recipe, the default is runs/RECIPE. (default: 'runs/aapo')"""
    algorithm: Literal["aapo", "grpo", "gpg", "dapo", "dr_grpo", "gspo", "cispo", "max_rl", "sft"]
    """The algorithm: one of aapo, grpo, gpg, dapo, dr_grpo, gspo, cispo, max_rl, sft. (default: 'aapo')"""
    max_steps: int | None
    """Number of steps to train for. By default, num_train_epochs decides. (default: None)"""
    num_train_epochs: float
    """Passes over the data, if max_steps is not set. (default: 1.0)"""
    shuffle_dataset: bool
    """Shuffle the problems at the start of each epoch. (default: True)"""
    prompts_per_step: int
    """Prompts in a step, counted over all devices. (default: 8)"""
    num_generations: int
    """Completions to sample for each prompt (the group size). (default: 8)"""
    max_prompt_length: int
    """Most tokens in a prompt. Longer prompts are left out, never truncated. (default: 1024)"""
    max_completion_length: int
    """Most tokens in a completion. (default: 512)"""
    temperature: float
    """Sampling temperature. The loss takes its log-probabilities at the same one. (default: 1.0)"""
    top_p: float
    """Sample only among the likeliest tokens whose probabilities sum to this. (default: 1.0)"""
    cosine_min_value_correct: float
    """Cosine reward of the longest correct answer. (default: 0.5)"""
    cosine_max_value_correct: float
    """Cosine reward of the shortest correct answer. (default: 1.0)"""
    cosine_min_value_wrong: float
    """Cosine reward of the shortest wrong answer. (default: -1.0)"""
    cosine_max_value_wrong: float
    """Cosine reward of the longest wrong answer. (default: -0.5)"""
    cosine_max_len: int | None
    """Tokens at which the cosine reward levels off. By default, max_completion_length. (default: None)"""
    token_loss: Literal["log_prob", "clipped_ratio", "cispo"]
    """Loss of each token: the plain policy gradient (log_prob), PPO's (clipped_ratio), or CISPO's (cispo). By
    default, the algorithm sets it. (default for aapo: 'log_prob')
    """
    normaliser: Literal["group_tokens", "completion_length", "step_tokens", "max_length"]
    """What the summed token losses are divided by: the tokens of the group (group_tokens), of the completion
    (completion_length) or of the step (step_tokens), or max_completion_length (max_length). By default, the
    algorithm sets it. (default for aapo: 'group_tokens')
    """
    scale_rewards: bool | Literal["mean", "group", "none"]
    """Divide advantages by the standard deviation of the group's rewards (true), by their mean (mean), or by nothing
    (false). By default, the algorithm sets it. (default for aapo: True)
    """
    margin: Literal["paired", "expected", "pooled", "none"]
    """What AAPO's margin compares a completion's reward with: one completion of the reference model (paired), all of
    those for the prompt (expected), or the first step's completions (pooled). With none, there is no margin. By
    default, the algorithm sets it. (default for aapo: 'paired')
    """
    beta: float
    """Weight of the KL penalty against the reference model. By default, the algorithm sets it. (default for aapo:
    0.0)
    """
    epsilon: float
    """The probability ratio is clipped to between 1 - epsilon and 1 + epsilon. By default, the algorithm sets it.
    (default for aapo: 0.2)
    """
    epsilon_high: float | None
    """Replaces epsilon for ratios above 1; for cispo, it is the cap on the ratio itself. By default, the algorithm
    sets it. (default for aapo: None)
    """
    importance_sampling_level: Literal["token", "sequence"]
    """Compute a probability ratio for each token, or for each completion. By default, the algorithm sets it.
    (default for aapo: 'token')
    """
    dynamic_sampling: bool
    """Replace groups whose completions all have the same result by sampling more prompts, as DAPO does. By default,
    the algorithm sets it. (default for aapo: False)
    """
    overlong_factor: float
    """DAPO's penalty for a completion of max_completion_length. By default, the algorithm sets it. (default for
    aapo: 0.0)
    """
    margin_clip: bool
    """Clip the margin to between margin_low and margin_high. (default: True)"""
    margin_low: float
    """Lower bound of the clipped margin. (default: -0.2)"""
    margin_high: float
    """Upper bound of the clipped margin. (default: 0.28)"""
    num_reference_generations: int | None
    """Reference completions to sample for each prompt. By default, num_generations. (default: None)"""
    reference_update_steps: int
    """Replace the reference model by the policy every this many steps. 0 means never. (default: 0)"""
    reference_cache: str | PathLike[str] | Literal[False] | None
    """Folder that caches the reference model's completions across runs, or none for no cache. With auto, it is under
    $AAPO_CACHE or ~/.cache/aapo. (default: 'auto')
    """
    reuse_reference: bool
    """Use the reference model's completions from the first epoch in every epoch. (default: False)"""
    completion_column: str | None
    """Column with the completion that sft trains on. By default, it is found by its name. (default: None)"""
    warm_start_steps: int
    """Steps of sft before the run. Their result is its starting model and reference. (default: 0)"""
    warm_start_dataset: Any
    """The data for the warm start. By default, it is dataset. (default: None)"""
    warm_start_learning_rate: float | None
    """Peak learning rate of the warm start. By default, learning_rate. (default: None)"""
    hint_column: str | None
    """Column of worked solutions. A prompt that is too hard gets the first part of its own. (default: None)"""
    hint_weight: float
    """Weight of a supervised loss on the hints' tokens. At 0, they are not trained on. (default: 0.0)"""
    teacher_model: str | None
    """A model to distil from. It scores each sampled token, and needs the same vocabulary. (default: None)"""
    teacher_url: str | None
    """URL of a vLLM server that holds teacher_model, which is then not loaded here. (default: None)"""
    teacher_weight: float
    """Weight of the teacher's term in the advantage. (default: 1.0)"""
    replay_tools: bool
    """Cache the reference model's rollouts, and run their tool calls or their agent again when they are reused. If
    false, they are sampled anew each time. (default: True)
    """
    num_iterations: int
    """Times that each batch of completions is trained on. (default: 1)"""
    steps_per_generation: int
    """Mini-batches that a step's batch is split into. Each gets an optimiser update. (default: 1)"""
    max_staleness: int
    """Steps by which sampling, tools and rewards run ahead of training. (default: 0)"""
    stale_ratio_min: float
    """With max_staleness, a token is left out if the trainer's probability over the sampler's is below this.
    (default: 0.5)
    """
    stale_ratio_max: float
    """With max_staleness, a token is left out if that ratio is above this. (default: 5.0)"""
    skip_equal_prompts: bool
    """Usually skip prompts whose recent groups were all right or all wrong, as GRESO does. (default: False)"""
    reuse_successes: bool
    """If a group is all wrong, swap in the latest correct completion of the same prompt. (default: False)"""
    max_sampling_rounds: int
    """Most rounds of dynamic sampling in a step. (default: 10)"""
    overlong_buffer: int | None
    """The overlong penalty grows over this many tokens up to max_completion_length. By default, a fifth of that.
    (default: None)
    """
    rescale_by_mixed_groups: bool
    """Divide the loss by the share of groups whose rewards differ, as GPG does. (default: False)"""
    mask_truncated_completions: bool
    """Leave completions that were cut off out of the loss. (default: False)"""
    importance_weight_cap: float | None
    """Weight each token by the trainer's probability over the sampler's, capped at this value. By default, tokens
    are not weighted. (default: None)
    """
    learning_rate: float
    """Peak learning rate of AdamW. (default: 1e-06)"""
    lr_scheduler_type: Literal["constant", "linear", "cosine", "inverse"]
    """How the learning rate changes after the warm-up. inverse decays as 1/step. (default: 'constant')"""
    warmup_ratio: float
    """Share of the steps over which the learning rate rises from 0. (default: 0.0)"""
    min_lr_ratio: float
    """Share of the peak rate at which the linear and cosine schedules end. (default: 0.0)"""
    adam_beta1: float
    """AdamW's beta1. (default: 0.9)"""
    adam_beta2: float
    """AdamW's beta2. (default: 0.999)"""
    adam_epsilon: float
    """AdamW's epsilon. (default: 1e-08)"""
    weight_decay: float
    """Weight decay of matrices. Biases and norms get none. (default: 0.0)"""
    max_grad_norm: float
    """Clip the gradient to this norm. 0 turns this off. (default: 1.0)"""
    micro_batch_tokens: int | None
    """Most tokens in one forward pass of the update. By default, it is chosen to fit. (default: None)"""
    gradient_checkpointing: bool | Literal["auto"]
    """Recompute activations to save memory. With auto, only if the run would not fit. (default: 'auto')"""
    offload_optimizer: bool | Literal["auto"]
    """Keep the float32 master weights and AdamW's state in host memory. With auto, only if the run would not fit.
    (default: 'auto')
    """
    full_determinism: bool
    """On a GPU, sum gradients in a fixed order, so that a run repeats bit for bit. It is slower. (default: False)"""
    device_memory_gb: float | None
    """Gigabytes to plan for on each device. By default, what is free on it. (default: None)"""
    num_processes: int
    """Processes to start on this host, one for each device. (default: 1)"""
    fsdp: bool
    """Shard the weights, gradients and optimiser state over the processes. (default: False)"""
    ddp_timeout: int
    """Seconds that a process waits for the others. (default: 3600)"""
    lora_r: int
    """Rank of the LoRA adapter. 0 trains all weights, without LoRA. (default: 0)"""
    lora_alpha: int
    """The adapter's output is scaled by lora_alpha / lora_r. (default: 32)"""
    lora_target_modules: Sequence[str] | str
    """Names of the layers that get an adapter. (default: ['all-linear'])"""
    lora_dropout: float
    """Dropout of the adapter's inputs. It applies in the update, never in sampling. (default: 0.0)"""
    lora_bias: Literal["none", "all", "lora_only"]
    """Which biases to train along with the adapter. (default: 'none')"""
    lora_options: Mapping[str, Any]
    """Further arguments for peft's LoraConfig, such as use_rslora. (default: {})"""
    lora_merge: bool
    """Write a merged model to final/, besides the adapter in adapter/. (default: True)"""
    save_steps: int
    """Steps between checkpoints. 0 saves only when the run ends or is stopped. (default: 50)"""
    save_total_limit: int
    """Checkpoints to keep. Older ones are deleted. (default: 2)"""
    allow_changes: bool
    """Resume even though a reward function, the data or learning_rate has changed. (default: False)"""
    rollout_steps: int
    """Write a step's completions to rollouts/ every this many steps. 0 means never. (default: 1)"""
    report_to: (
        Sequence[Literal["tensorboard", "wandb", "trackio", "none"]]
        | Literal["tensorboard", "wandb", "trackio", "none"]
    )
    """Trackers to send the metrics to: any of tensorboard, wandb and trackio. (default: [])"""
    eval_dataset: object
    """Held-out files or benchmarks, or a mapping of names to them. They are scored before the first step and after
    the last. (default: [])
    """
    eval_steps: int
    """Also score the held-out sets every this many steps. 0 turns this off. (default: 0)"""
    eval_limit: int | None
    """Score only this many problems of each held-out set. (default: None)"""
    num_generations_eval: int
    """Completions to sample for each held-out problem. (default: 1)"""
    eval_temperature: float
    """Sampling temperature for held-out problems. 0 is greedy decoding. (default: 0.6)"""
    metric_for_best_model: str | None
    """Held-out metric by which the best checkpoint is chosen and kept, such as reward, pass@1, rewards/NAME, or
    SET_reward for one set of several. (default: None)
    """
    greater_is_better: bool | None
    """Whether a greater value of that metric is better. By default, it is, except for a loss. (default: None)"""
    load_best_model_at_end: bool
    """Write the best checkpoint to final/, and not the last. The metric is reward, unless you set another. (default:
    False)
    """
    push_to_hub: bool
    """Upload the trained model to the Hugging Face hub at the end. (default: False)"""
    hub_model_id: str | None
    """Repository to upload to. By default, it is named after output_dir, under your account. (default: None)"""
    hub_private_repo: bool | None
    """Make a new repository private. By default, the hub's setting for your account decides. (default: None)"""
