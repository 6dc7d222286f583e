"""Train one step on a tiny model of each family in transformers, and write the table in docs/reference/models.md.

    python benchmarks/model_sweep.py [FAMILY ...]

Results are kept in runs/families.jsonl, so the same command resumes. Families that are named are tried again.
"""

import contextlib
import io
import json
import os
import re
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
os.environ.update(HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TRANSFORMERS_VERBOSITY="error")
sys.path.insert(0, str(ROOT / "tests"))

from support import families, runs  # noqa: E402

import aapo  # noqa: E402
from aapo.errors import summarise_error  # noqa: E402
from aapo.utils.storage import append_jsonl, read_jsonl  # noqa: E402

RESULTS = ROOT / "runs/families.jsonl"
PAGE = ROOT / "docs/reference/models.md"
START, END = "<!-- benchmarks/model_sweep.py writes from here -->", "<!-- to here -->"
POPULAR = {
    "Llama 2, 3": "llama",
    "Llama 3.2 Vision": "mllama",
    "Llama 4": "llama4",
    "Qwen2, 2.5": "qwen2",
    "Qwen2.5-VL": "qwen2_5_vl",
    "Qwen3": "qwen3",
    "Qwen3 MoE": "qwen3_moe",
    "Qwen3-VL": "qwen3_vl",
    "Qwen3-Next": "qwen3_next",
    "Qwen3.5": "qwen3_5",
    "Qwen3.5 MoE": "qwen3_5_moe",
    "Gemma 2": "gemma2",
    "Gemma 3": "gemma3",
    "Gemma 3n": "gemma3n_text",
    "Gemma 4": "gemma4",
    "Mistral": "mistral",
    "Mixtral": "mixtral",
    "Ministral 3, Mistral Small 3": "mistral3",
    "gpt-oss": "gpt_oss",
    "DeepSeek V3, R1": "deepseek_v3",
    "GLM-4": "glm4",
    "GLM-4.5": "glm4_moe",
    "Phi-3, Phi-4": "phi3",
    "OLMo 2": "olmo2",
    "OLMo 3": "olmo3",
    "SmolLM3": "smollm3",
    "Command R7B, A": "cohere2",
    "Granite 3": "granite",
    "Granite 4 H": "granitemoehybrid",
    "LFM2": "lfm2",
    "Nemotron-H": "nemotron_h",
    "Falcon-H1": "falcon_h1",
    "Mamba 2": "mamba2",
    "GPT-2": "gpt2",
    "LLaVA": "llava",
    "BERT": "bert",
}
SETTINGS = {
    "dataset": [{"question": f"what is {i} + {7**i}?", "answer": "1"} for i in range(2)],
    "reward_funcs": [f"{runs.REWARDS}:digits"],
    "prompts_per_step": 2,
    "num_generations": 3,
    "max_prompt_length": 64,
    "max_completion_length": 6,
    "max_steps": 1,
    "learning_rate": 1e-3,
    "max_grad_norm": 0,
    "dtype": "float32",
    "device": "cpu",
    "reference_cache": "none",
}


def try_family(model_type: str, scratch: Path) -> dict[str, str]:
    """Train and check a tiny model with and without LoRA. Return the path that it took or how it failed, and why."""
    try:
        source = families.make(scratch / "model", model_type)
    except Exception as error:
        return {"path": "not built", "why": summarise_error(error)}
    notices = io.StringIO()
    try:
        with contextlib.redirect_stderr(notices), contextlib.redirect_stdout(io.StringIO()):
            run = aapo.train(model=source, output_dir=scratch / "full", **SETTINGS)
            families.assert_right_step(run, source)
            families.assert_whole_export(run, source)
            adapted = aapo.train(model=source, output_dir=scratch / "lora", lora_r=2, **SETTINGS)
            families.assert_right_adapter(adapted, source)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        has_begun_training = (scratch / "full/metrics.jsonl").exists() or any(frame.name == "step" for frame in frames)
        if isinstance(error, aapo.AapoError) and not has_begun_training:
            return {"path": "refused", "why": str(error).replace(str(source), "The model")}
        where = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(frames[-4:]))
        prefix = "LoRA: " if (scratch / "lora").exists() else ""
        return {"path": "FAILED", "why": f"{prefix}{summarise_error(error)} at {where}"}
    plain = re.search(r"takes the plain path[^:]*: (.*)\.", notices.getvalue())
    return {"path": "plain", "why": plain[1]} if plain else {"path": "fast", "why": ""}


def format_tables(results: dict[str, dict[str, str]]) -> str:
    """Return two Markdown tables: one of the popular families, and one of all families grouped by their path."""
    lines = ["| Family | `model_type` | Path | Why |", "|---|---|---|---|"]
    for name, model_type in POPULAR.items():
        why = re.sub(r"^The model (\(\w+\) )?", "it ", results[model_type]["why"]).partition(". ")[0]
        lines.append(f"| {name} | `{model_type}` | {results[model_type]['path']} | {why} |")
    lines += ["", f"All {len(results)} families:", "", "| Path | Count | `model_type` |", "|---|---|---|"]
    for path, count in Counter(result["path"] for result in results.values()).most_common():
        model_types = [model_type for model_type in families.ALL if results[model_type]["path"] == path]
        lines.append(f"| {path} | {count} | {', '.join(model_types)} |")
    return "\n".join(lines)


def main() -> int:
    warnings.simplefilter("ignore")
    RESULTS.parent.mkdir(exist_ok=True)
    results = {row["family"]: row for row in read_jsonl(RESULTS)}
    popular_first = dict.fromkeys([*POPULAR.values(), *families.ALL])
    untried = [model_type for model_type in popular_first if model_type not in results]
    for model_type in sys.argv[1:] or untried:
        with tempfile.TemporaryDirectory() as scratch:
            results[model_type] = {"family": model_type, **try_family(model_type, Path(scratch))}
        append_jsonl(RESULTS, [results[model_type]])
        print(json.dumps(results[model_type]), flush=True)
    if results.keys() >= set(families.ALL):
        before, _, rest = PAGE.read_text().partition(START)
        PAGE.write_text(f"{before}{START}\n{format_tables(results)}\n{END}{rest.partition(END)[2]}")
    return any(result["path"] == "FAILED" for result in results.values())


if __name__ == "__main__":
    sys.exit(main())
