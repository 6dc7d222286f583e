"""Train one step on a tiny model of each family in transformers, and write the table in docs/reference/models.md.

    python benchmarks/model_sweep.py [FAMILY ...]

Results are kept in runs/families.jsonl, so the same command goes on where it stopped. Named families are done anew.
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

RESULTS, PAGE = ROOT / "runs/families.jsonl", ROOT / "docs/reference/models.md"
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


def try_family(kind: str, scratch: Path) -> dict[str, str]:
    try:
        source = families.make(scratch / "model", kind)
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
        has_begun = (scratch / "full/metrics.jsonl").exists() or any(one.name == "step" for one in frames)
        if isinstance(error, aapo.AapoError) and not has_begun:
            return {"path": "refused", "why": str(error).replace(str(source), "The model")}
        where = " < ".join(f"{Path(one.filename).name}:{one.lineno}" for one in frames[:-5:-1])
        return {"path": "FAILED", "why": f"{'LoRA: ' * (scratch / 'lora').exists()}{summarise_error(error)} at {where}"}
    plain = re.search(r"takes the plain path[^:]*: (.*)\.", notices.getvalue())
    return {"path": "plain", "why": plain[1]} if plain else {"path": "fast", "why": ""}


def table(results: dict[str, dict[str, str]]) -> str:
    lines = ["| Family | `model_type` | Path | Why |", "|---|---|---|---|"]
    for name, kind in POPULAR.items():
        why = re.sub(r"^The model (\(\w+\) )?", "it ", results[kind]["why"]).partition(". ")[0]
        lines.append(f"| {name} | `{kind}` | {results[kind]['path']} | {why} |")
    lines += ["", f"All {len(results)} families:", "", "| Path | Count | `model_type` |", "|---|---|---|"]
    for path, count in Counter(result["path"] for result in results.values()).most_common():
        lines.append(
            f"| {path} | {count} | {', '.join(kind for kind in families.ALL if results[kind]['path'] == path)} |"
        )
    return "\n".join(lines)


def main() -> int:
    warnings.simplefilter("ignore")
    RESULTS.parent.mkdir(exist_ok=True)
    results = {row["family"]: row for row in read_jsonl(RESULTS)}
    for kind in sys.argv[1:] or [kind for kind in [*POPULAR.values(), *families.ALL] if kind not in results]:
        if kind in results and not sys.argv[1:]:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            results[kind] = {"family": kind, **try_family(kind, Path(scratch))}
        append_jsonl(RESULTS, [results[kind]])
        print(json.dumps(results[kind]), flush=True)
    if results.keys() >= set(families.ALL):
        before, _, rest = PAGE.read_text().partition(START)
        PAGE.write_text(f"{before}{START}\n{table(results)}\n{END}{rest.partition(END)[2]}")
    return any(result["path"] == "FAILED" for result in results.values())


if __name__ == "__main__":
    sys.exit(main())
