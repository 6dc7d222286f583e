"""`make test-gpu`: runs every check in a process of its own, and ends with one table."""

import math
import sys
from importlib import import_module

from support.isolated import Job, run_jobs


def check_job(name, gb, requires=None, **arguments):
    """Return a job that calls this function of checks.py. Only the job's own process imports that, and torch."""
    return Job(lambda setup: getattr(import_module("gpu.checks"), name)(setup, **arguments), gb, requires)


# The longest come first, so that the short ones fill the gaps.
JOBS = {
    "testbed": check_job("check_testbed_learns", 2),
    "7b-lora-in-24gb": check_job("check_step_fits", 26, model="7b", card_gb=24, lora_r=16),
    "1.5b-in-24gb": check_job("check_step_fits", 26, model="1.5b", card_gb=24),
    "kernels": check_job("check_kernels", 4),
    "1.5b": check_job("check_agreement", 30, model="1.5b", offload_optimizer=True),
    "hybrid": check_job("check_agreement", 30, model="hybrid"),
    "moe": check_job("check_agreement", 30, model="moe", offload_optimizer=True),
    "1.5b-lora": check_job("check_agreement", 20, model="1.5b", lora_r=16),
    "1.5b-lora-float16-in-15gb": check_job("check_step_fits", 17, model="1.5b", card_gb=15, lora_r=16, dtype="float16"),
    "float16": check_job("check_agreement", 6, model="shallow", dtype="float16"),
    "qlora": check_job("check_agreement", 6, "bitsandbytes", model="shallow", lora_r=16, load_in_4bit=True),
    "out-of-memory": check_job("check_out_of_memory_recovery", 32),
    "offload": check_job("check_offloading", 6),
    "tools": check_job("check_tool_use", 4),
    "kill-and-resume": check_job("check_resume_after_kill", 8),
    "two-ranks": check_job("check_two_ranks", 8, fsdp=False),
    "fsdp": check_job("check_two_ranks", 8, fsdp=True),
    "lag": check_job("check_lag", 8),
    "samplers-by-folder": check_job("check_vllm_samplers", math.inf, "vllm", weight_transfer="folder"),
    "samplers-by-nccl": check_job("check_vllm_samplers", math.inf, "vllm", weight_transfer="nccl"),
    # It runs alone, because vLLM stops if the card's free memory changes while it measures.
    "vllm": check_job("check_vllm_weight_sync", math.inf, "vllm"),
}


def main():
    results, options = run_jobs(JOBS, "test-gpu", side_by_side=True)
    from tabulate import tabulate  # run_jobs has checked that it is installed.

    rows = [[name, result.status, f"{result.seconds:.0f}", str(result.value)[:160]] for name, result in results.items()]
    print(f"\n{tabulate(rows, ['Check', 'Result', 'Seconds', 'Found'], 'github', disable_numparse=True)}\n")
    failed = sum(result.is_bad for result in results.values())
    skipped = sum(result.status == "skipped" for result in results.values())
    print(f"Each check's output is in {options.logs}.")
    print(f"{len(rows) - failed - skipped} passed, {failed} failed, {skipped} skipped")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
