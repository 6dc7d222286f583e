"""Models with random weights in the shapes of real ones, and short runs on them. Nothing here needs a network."""

import shutil
import zlib
from contextlib import contextmanager

import torch
from filelock import FileLock
from transformers import AutoConfig, AutoModelForCausalLM

from aapo.config.training import TrainSettings
from aapo.devices.selection import has_fast_bfloat16
from aapo.training.run import open_run
from support import callers, tiny
from support.isolated import Skipped


def _shape(kind, hidden, inner, layers, heads, key_heads, vocabulary, **more):
    """Return the arguments of `AutoConfig.for_model` for a model of these sizes."""
    sizes = {"hidden_size": hidden, "intermediate_size": inner, "num_hidden_layers": layers, "vocab_size": vocabulary}
    return {"model_type": kind, "num_attention_heads": heads, "num_key_value_heads": key_heads, **sizes, **more}


def _hybrid(*sizes, head, linear_heads, linear_head):
    """Return the shape of a Qwen3.5, which mixes recurrent layers with attention."""
    sections = [11, 11, 10] if head == 256 else [2, 1, 1]
    rope = {"rope_theta": 1e7, "partial_rotary_factor": 0.25, "mrope_section": sections, "mrope_interleaved": True}
    linear = {f"linear_num_{part}_heads": linear_heads for part in ("key", "value")}
    linear |= {f"linear_{part}_head_dim": linear_head for part in ("key", "value")}
    return _shape("qwen3_5_text", *sizes, head_dim=head, rope_parameters=rope, tie_word_embeddings=True, **linear)


def _experts(*sizes, head, experts, chosen, inner):
    """Return the shape of a Qwen3 mixture of experts."""
    more = {"head_dim": head, "num_experts": experts, "num_experts_per_tok": chosen, "moe_intermediate_size": inner}
    return _shape("qwen3_moe", *sizes, **more)


REAL = {
    "1.5b": _shape("qwen2", 1536, 8960, 28, 12, 2, 151936),  # It is untied, like the paper's R1-Distill-Qwen-1.5B.
    "7b": _shape("qwen2", 3584, 18944, 28, 28, 4, 152064),
    "hybrid": _hybrid(1024, 3584, 24, 8, 2, 248320, head=256, linear_heads=16, linear_head=128),  # Qwen3.5-0.8B
    # This has 2 of Qwen3-30B's 48 layers.
    "moe": _experts(2048, 6144, 2, 32, 4, 151936, head=128, experts=128, chosen=8, inner=768),
    "shallow": _shape("qwen2", 1536, 8960, 2, 12, 2, 272),  # With two of the 1.5B's layers, checkpoints are quick.
}
SMALL = dict.fromkeys(REAL, _shape("qwen2", 128, 128, 2, 2, 1, 272))
SMALL["hybrid"] = _hybrid(32, 64, 4, 2, 1, 272, head=32, linear_heads=2, linear_head=8)
SMALL["moe"] = _experts(32, 64, 2, 2, 1, 272, head=16, experts=4, chosen=2, inner=16)


def config_of(shape):
    """Return the transformers config of a shape, with the special tokens of the tests' tokenizers."""
    ids = {"bos_token_id": tiny.START, "eos_token_id": tiny.IM_END, "pad_token_id": None}
    return AutoConfig.for_model(**shape, **ids, max_position_embeddings=32768)


def random_model(setup, name):
    """Return the folder of a random model with the named shape. The first job that asks for it creates it."""
    folder = setup.models / name
    with FileLock(f"{folder}.lock"):
        if not (folder / "tokenizer.json").exists():
            shutil.rmtree(folder, ignore_errors=True)
            torch.manual_seed(0)
            with torch.device(setup.device):
                config = config_of((SMALL if setup.is_small else REAL)[name])
                model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
            model.save_pretrained(folder)
            callers.byte_tokenizer().save_pretrained(folder)
            del model
            if not setup.is_small:
                torch.cuda.empty_cache()
                torch.cuda.reset_peak_memory_stats()
    return str(folder)


def compute_dtype(setup):
    """Return the name of the dtype to compute in: float32 on the CPU, and a GPU's fastest 16-bit type."""
    if setup.is_small:
        return "float32"
    return "bfloat16" if has_fast_bfloat16(torch.device("cuda")) else "float16"


def require_gb(setup, gb):
    """Skip the job if the GPU has less memory than this."""
    if setup.is_small:
        return
    total = torch.cuda.get_device_properties(0).total_memory / 1e9
    if total < 0.97 * gb:
        raise Skipped(f"it needs {gb} GB, and this GPU has {total:.0f}")


def limit_memory(gb):
    """Make torch's CUDA allocator run out of memory at this many gigabytes."""
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(min(1.0, gb * 1e9 / torch.cuda.get_device_properties(0).total_memory))


def arbitrary_reward(completion_ids, **_):
    """Return a hash of each completion as its reward, so that the rewards differ and every sample has a gradient."""
    return [zlib.crc32(str(ids).encode()) / 2**32 for ids in completion_ids]


def questions(count, tokens):
    """Return questions of `tokens` bytes, each of which is one token. They start differently, to share no prefix."""
    return [{"question": (f"{index} is a number. " * tokens)[:tokens]} for index in range(count)]


def settings_for(setup, name, prompts, group, tokens, prompt_tokens=128, **changes):
    """Return the settings of a short run on the named random model. The small form also shrinks the batch."""
    if setup.is_small:
        prompts, group, tokens, prompt_tokens = min(prompts, 4), min(group, 4), 12, 16
    return {
        "model": random_model(setup, name),
        "dataset": questions(4 * prompts, prompt_tokens),
        "reward_funcs": [arbitrary_reward],
        "prompts_per_step": prompts,
        "num_generations": group,
        "max_completion_length": tokens,
        "temperature": 0.7,
        "max_steps": 4,
        "device": setup.device,
        "dtype": compute_dtype(setup),
        "reference_cache": "none",
        "lora_merge": False,
        "output_dir": str(setup.scratch / "run"),
        **changes,
    }


@contextmanager
def stepping(settings):
    """Yield a trainer, and a function that takes a step. No checkpoint is written, since that would take a minute."""
    with open_run(TrainSettings.from_dict(settings)) as loop:
        yield loop.trainer, loop.step
