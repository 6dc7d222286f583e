"""Train in a verifiers environment: python examples/partners/verifiers_agent.py TASKSET [MODEL [STEPS]]

This needs the verifiers extra, with its uv on the PATH. TASKSET is an installed taskset, or last-digit for the one in
this folder.
"""

import os
import sys

import verifiers.v1 as vf
from verifiers.v1.configs.client import EvalClientConfig
from verifiers.v1.utils.loaders import load_environment, resolve_env_config

import aapo

# The null harness is a plain chat loop. By default, verifiers would run a coding agent on a hosted machine.
LOCAL = {"harness": {"id": "null"}, "runtime": {"type": "subprocess"}}
CONFIG = {"taskset": {"id": sys.argv[1]}, "agent": LOCAL}
TASKS = list(load_environment(resolve_env_config(CONFIG)).taskset.take(1000))


async def solve(client, task: int) -> float:
    # verifiers makes its own requests, and reads the key from an environment variable. Each rollout has its own.
    variable = f"ROLLOUT_KEY_{id(client)}"
    os.environ[variable] = client.api_key
    context = vf.ModelContext("policy", EvalClientConfig(base_url=str(client.base_url), api_key_var=variable))
    environment = load_environment(resolve_env_config(CONFIG))
    try:
        async with environment.serving():
            episode = await environment.run_episode(TASKS[task], context)
    finally:
        del os.environ[variable]
    if not episode.ok:
        raise RuntimeError([*episode.errors, *(error for trace in episode.traces for error in trace.errors)])
    return sum(trace.reward for trace in episode.traces)


if __name__ == "__main__":
    aapo.train(
        model=sys.argv[2] if sys.argv[2:] else "HuggingFaceTB/SmolLM2-135M-Instruct",
        agent=solve,
        dataset=[{"task": index} for index in range(len(TASKS))],
        prompts_per_step=2,
        num_generations=4,
        max_completion_length=32,
        max_steps=int(sys.argv[3]) if sys.argv[3:] else 20,
        learning_rate=2e-5,
        output_dir="runs/verifiers",
    )
