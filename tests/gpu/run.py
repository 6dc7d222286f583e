"""`make test-gpu`: runs every check in a process of its own, and ends with one table."""

import math
import sys
from importlib import import_module

from support.isolated import Job, run_jobs


def check(name, gb, **arguments):
    """checks.py imports torch and aapo, which only the check's own process needs."""
    return Job(lambda setup: getattr(import_module("gpu.checks"), name)(setup, **arguments), gb)


# The longest come first, so that the short ones fill the gaps.
JOBS = {
    "testbed": check("testbed_learns", 2),
    "7b-lora-in-24gb": check("fits", 26, model="7b", card_gb=24, lora_r=16),
    "1.5b-in-24gb": check("fits", 26, model="1.5b", card_gb=24),
    "kernels": check("kernels", 4),
    "1.5b": check("agrees", 30, model="1.5b", offload_optimizer=True),
    "hybrid": check("agrees", 30, model="hybrid"),
    "moe": check("agrees", 30, model="moe", offload_optimizer=True),
    "1.5b-lora": check("agrees", 20, model="1.5b", lora_r=16),
    "1.5b-lora-float16-in-15gb": check("fits", 17, model="1.5b", card_gb=15, lora_r=16, dtype="float16"),
    "float16": check("agrees", 6, model="shallow", dtype="float16"),
    "qlora": check("agrees", 6, model="shallow", lora_r=16, load_in_4bit=True),
    "out-of-memory": check("survives_running_out_of_memory", 32),
    "offload": check("offloading_changes_nothing", 6),
    "tools": check("tools", 4),
    "kill-and-resume": check("resumes_after_a_kill", 8),
    # It runs alone, because vLLM stops if the card's free memory changes while it measures.
    "vllm": check("vllm_follows_the_policy", math.inf),
}


def main():
    results, options = run_jobs(JOBS, "test-gpu", side_by_side=True)
    from tabulate import tabulate

    rows = [[name, one.status, f"{one.seconds:.0f}", str(one.value)[:160]] for name, one in results.items()]
    print(f"\n{tabulate(rows, ['Check', 'Result', 'Seconds', 'Found'], 'github', disable_numparse=True)}\n")
    failed, skipped = sum(one.is_bad for one in results.values()), sum(row[1] == "skipped" for row in rows)
    print(f"Each check's output is in {options.logs}.")
    print(f"{len(rows) - failed - skipped} passed, {failed} failed, {skipped} skipped")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
