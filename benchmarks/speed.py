"""Compare aapo's speed and memory with those of TRL, transformers and vLLM. Run nothing else meanwhile."""

import argparse
import io
import json
import statistics
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from dataclasses import asdict, replace
from functools import partial
from operator import truediv
from pathlib import Path
from typing import Any, NamedTuple

import slow_judge
import torch
from comparison_cells import print_cell_costs
from startup import print_startup_times
from tables import format_ratios, print_step_table, print_table
from turns import Arm, spread, take_turns, warn_of_stolen_time
from workloads import (
    Workload,
    calculator_workload,
    learning_workload,
    load_gsm8k,
    make_workload,
    save_hybrid_model,
    save_random_model,
    to_messages,
    tool_calling_workload,
    write_problems,
    write_rows,
)

from aapo.data.synthetic import arithmetic
from aapo.devices.selection import choose_device, choose_dtype
from aapo.scores import intervals
from aapo.utils.cores import usable_cores
from aapo.utils.storage import write_atomically

TARGET_ACCURACY = 0.5
LEARNING_STEPS = 10  # Every arm of the learning part takes at least this many steps.
MAX_LEARNING_STEPS = 30
TRL_SAMPLERS: dict[str, dict[str, Any]] = {
    "generate": {},
    "static-cache": {"cache_implementation": "static"},
    "continuous-batching": {"use_transformers_continuous_batching": True},
    "vllm": {"use_vllm": True, "vllm_max_model_length": 4096, "vllm_importance_sampling_correction": False},
}


class TrlTrial(NamedTuple):
    """A configuration of TRL that the tune part times."""

    sampler: str
    attention: str
    micro_batch: int


TRL_TRIALS = [
    TrlTrial("generate", "sdpa", 4),
    TrlTrial("generate", "eager", 4),
    TrlTrial("static-cache", "eager", 2),
    TrlTrial("continuous-batching", "sdpa", 2),
    TrlTrial("vllm", "eager", 1),
]


class Bench:
    """The benchmark. Each public method is one of the `PARTS`, and prints its own tables."""

    def __init__(self, arguments: argparse.Namespace, scratch: Path) -> None:
        self.scratch, self.steps = scratch, arguments.steps
        self.trl_sampler, self.trl_micro_batch = arguments.trl_sampler, arguments.trl_micro_batch
        self.attention = arguments.attention
        self.dtype = str(choose_dtype(arguments.dtype, choose_device("auto"))).removeprefix("torch.")
        self.workload = make_workload("brief" if arguments.short else "main", scratch)

    def _start_arm(self, kind: str, workload: Workload, needs_vllm: bool = False, **options: Any) -> Arm:
        return Arm(kind, {"workload": asdict(workload), "dtype": self.dtype, **options}, needs_vllm)

    def _start_trl(
        self, workload: Workload, reward: str, sampler: str = "", micro_batch: int = 0, **options: Any
    ) -> Arm:
        """Start TRL's GRPO, with the tuned sampler, attention and micro-batch unless others are given."""
        sampler = sampler or self.trl_sampler
        tuned = {"micro_batch": micro_batch or self.trl_micro_batch, "attention": self.attention}
        options = tuned | TRL_SAMPLERS[sampler] | options
        return self._start_arm("trl", workload, needs_vllm=sampler == "vllm", reward=reward, **options)

    def _start_grpo(self, workload: Workload, **options: Any) -> Arm:
        """Start aapo's GRPO, with a reward that gives every sample a gradient."""
        return self._start_arm("aapo", workload, reward="dense", algorithm="grpo", **options)

    def tune(self) -> None:
        """Find TRL's fastest configuration, which the later parts then use."""
        arms, trials = {}, {}
        for trial in TRL_TRIALS:
            name = f"{trial.sampler}, {trial.attention}, {trial.micro_batch}"
            arm = self._start_trl(self.workload, "dense", trial.sampler, trial.micro_batch, attention=trial.attention)
            arms |= take_turns({name: arm}, 1)
            trials[name] = trial
        self._print_steps("TRL's sampler, attention and micro-batch", arms)

        def fastest(phase: str, names: list[str]) -> TrlTrial:
            return trials[min(names, key=lambda name: arms[name].values(phase))]

        self.attention = fastest("step", list(arms)).attention
        with_that_attention = [name for name in arms if trials[name].attention == self.attention]
        self.trl_sampler = fastest("sampling", with_that_attention).sampler
        self.trl_micro_batch = fastest("update", with_that_attention).micro_batch

    def step(self) -> None:
        """Time a GRPO step in aapo and in TRL.

        A process is slower while it is still being given memory, so many turns are needed for a fair median.
        """
        arms = {
            "TRL GRPO": self._start_trl(self.workload, "dense"),
            "GRPO": self._start_grpo(self.workload, measure_floor=True),
        }
        self._print_steps("A training step", take_turns(arms, 3 * self.steps))

    def learning(self) -> None:
        """Time each trainer from its start to the target accuracy on held-out sums, and over its first steps."""
        rows = []
        for seed in range(3):
            workload = learning_workload(self.workload.model, self.scratch, seed)
            for name, arm in self._race_to_target(workload).items():
                seconds = f"{seconds_to_target(arm):.0f}"
                row = {
                    "Arm": name,
                    "Seed": seed,
                    "Seconds": seconds if has_reached_target(arm) else f"over {seconds}",
                    "Start-up": f"{arm.startup_seconds:.0f}",
                    "Steps": steps_to_target(arm),
                    "Mean step (s)": f"{statistics.fmean(arm.values('step')[:LEARNING_STEPS]):.2f}",
                    "Mixed groups": f"{statistics.fmean(arm.values('mixed')[:LEARNING_STEPS]):.0%}",
                    "Accuracy": f"{arm.values('accuracy')[LEARNING_STEPS - 1]:.0%}",
                }
                rows.append(row)
        title = f"Time to {TARGET_ACCURACY:.0%} on held-out sums (the last three columns cover {LEARNING_STEPS} steps)"
        print_table(title, sorted(rows, key=lambda row: row["Arm"]))

    def _race_to_target(self, workload: Workload) -> dict[str, Arm]:
        """Train aapo and TRL in turns until they reach the target accuracy, and return the arms.

        TRL's steps are faster with bfloat16 weights, but it may learn sooner with float32 ones, so both run.
        """
        # A static cache does not work with mixed precision.
        samplers = {"float32": "generate", self.dtype: self.trl_sampler}
        peers = {
            f"TRL, {weights} weights": self._start_trl(workload, "exact", sampler, 16, weights=weights)
            for weights, sampler in samplers.items()
        }

        def is_done(arm: Arm) -> bool:
            """Stop an arm at the target. Also stop one of TRL's once the other has reached the target sooner."""
            if len(arm.reports) < LEARNING_STEPS:
                return False
            winners = [peer for peer in peers.values() if has_reached_target(peer)]
            is_beaten = any(seconds_to_target(peer) < seconds_to_target(arm) for peer in winners)
            return has_reached_target(arm) or (is_beaten and arm in peers.values())

        arms = {**peers, "aapo": self._start_arm("aapo", workload, reward="exact", algorithm="grpo")}
        return take_turns(arms, MAX_LEARNING_STEPS, is_done)

    def startup(self) -> None:
        """Time aapo from its command to its first scored token."""
        print_startup_times(self.workload.model, self.dtype, self.scratch, 2 * self.steps)

    def memory(self) -> None:
        """Compare peak memory. Here TRL has float32 weights like aapo, and its allocator gives freed memory back."""
        arms = {
            "TRL GRPO": self._start_trl(
                self.workload, "dense", "generate", weights="float32", has_default_allocator=True
            ),
            "GRPO": self._start_grpo(self.workload),
        }
        # Only the second step holds the optimiser's state throughout.
        self._print_steps("Memory with float32 weights and optimiser state", take_turns(arms, 2))

    def cold(self) -> None:
        """Time AAPO with an empty reference cache, over a whole run because the reference samples for several steps."""
        aapo, grpo = self._compare_with_grpo("An empty reference cache", self.workload, 8)
        grpo_seconds = sum(grpo.values("step"))
        total = sum(aapo.values("step")) / grpo_seconds
        reference = sum(aapo.values("reference")) / grpo_seconds
        print(f"Over the run, AAPO took {total:.2f} times GRPO's time, of which the reference took {reference:.2f}.")

    def warm(self) -> None:
        """Time AAPO with a full reference cache. Many short steps give a narrow interval, and do not hide the cost."""
        steps = 40 * self.steps // 3
        workload = make_workload("brief", self.scratch)
        aapo, grpo = self._compare_with_grpo("A full reference cache", workload, steps, warm_cache=True)
        ratio = intervals.mean([a / b for a, b in zip(aapo.values("step"), grpo.values("step"), strict=True)])
        print(f"AAPO's time divided by GRPO's, with a 95% interval: {ratio:.3f}")

    def _compare_with_grpo(self, title: str, workload: Workload, steps: int, **options: Any) -> list[Arm]:
        """Run AAPO and aapo's GRPO in turns, print their table, and return the two arms."""
        arms = {
            "AAPO": self._start_arm("aapo", workload, reward="dense", steps=steps, **options),
            "GRPO": self._start_grpo(workload),
        }
        self._print_steps(f"{title}, with a gradient for every sample", take_turns(arms, steps))
        return list(arms.values())

    def tools(self) -> None:
        """Time what a slow tool adds to a step, and compare aapo with TRL on the calculator example."""
        instant = tool_calling_workload(self.workload.model, self.scratch)
        workloads = {"An instant tool": instant, "A tool that takes 1 s": replace(instant, tool="multiply_slowly")}
        arms = {name: self._start_grpo(workload) for name, workload in workloads.items()}
        self._print_steps("64 rollouts of 3 calls", take_turns(arms, self.steps))
        quick_steps, slow_steps = (arm.values("step") for arm in arms.values())
        extra = [slow - quick for quick, slow in zip(quick_steps, slow_steps, strict=True)]
        print(f"Seconds that the slow tool adds to a step: {spread(extra)}")
        workload = calculator_workload(self.workload.model, self.scratch)
        arms = {
            "TRL GRPO": self._start_trl(workload, "dense", "generate"),
            "GRPO": self._start_grpo(workload),
        }
        self._print_steps("The calculator", take_turns(arms, self.steps))

    def agent(self) -> None:
        """Time a step with an agent that calls a tool, beside a step with the same tool in `tools`."""
        folder = self.scratch / "agent"
        folder.mkdir()
        for title, make in {
            "The calculator": calculator_workload,
            "64 rollouts of 3 calls": tool_calling_workload,
        }.items():
            workload = make(self.workload.model, folder)
            arms = {"tools": self._start_grpo(workload), "agent": self._start_grpo(replace(workload, is_agent=True))}
            self._print_steps(title, take_turns(arms, 3 * self.steps))
            print(f"The agent's step over that with tools: {format_ratios(arms['agent'], arms['tools'], 'step')}")

    def judge(self) -> None:
        """Time AAPO's step with a judge that takes as long as sampling, beside one with an instant reward."""
        workload = replace(self.workload, tokens=16)
        start = partial(self._start_arm, "aapo", workload, reward="dense")
        seconds = take_turns({"Probe": start()}, 2)["Probe"].values("sampling")[-1]
        with slow_judge.slow_server(seconds) as server:
            judge = {"judge_url": server.url, "judge_model": "slow", "judge_rubric": "Any.", "judge_cache": "none"}
            function = {"reward_funcs": [f"{slow_judge.__file__}:slow_function"]}
            arms = {
                "Instant reward": start(),
                "Judge": start(reward_funcs=["judge"], **judge),
                "Plain function": start(environment={slow_judge.SECONDS_VARIABLE: str(seconds)}, **function),
            }
            take_turns(arms, self.steps)
        bounds = [step + seconds for step in arms["Instant reward"].values("step")]
        rows = [
            {
                "Reward": name,
                "Step (s)": spread(arm.values("step")),
                "Waiting for rewards (s)": spread(arm.values("reward")),
                "Over the instant step plus one call": spread(list(map(truediv, arm.values("step"), bounds)), 2),
            }
            for name, arm in arms.items()
        ]
        print_table(f"Rewards whose every call takes {seconds:.1f} s", rows)

    def busy(self) -> None:
        """Compare a step on an idle machine with a step beside four processes that never pause."""
        workload = replace(learning_workload(self.workload.model, self.scratch, 0), held_out=None)
        arms = {
            name: self._start_arm("aapo", workload, reward="exact", reference_cache="none")
            for name in ("Alone", "Busy")
        }
        for _ in range(2 * self.steps):
            arms["Alone"].take_turn()
            others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(4)]
            try:
                arms["Busy"].take_turn()
            finally:
                for process in others:
                    process.kill()
                    process.wait()
        self._print_steps("The quickstart", take_turns(arms, 0))  # With no turns, this only closes the arms.
        slowdown = format_ratios(arms["Busy"], arms["Alone"], "step")
        explained = max(1, (torch.get_num_threads() + 4) / usable_cores())
        print(f"A busy machine's step takes {slowdown} times as long. Sharing the cores explains {explained:.2f}.")

    def sampling(self) -> None:
        """Compare the tokens per second of aapo's sampler, transformers' `generate` and vLLM."""
        cache = TRL_SAMPLERS[self.trl_sampler].get("cache_implementation")
        sampler = partial(self._start_arm, "sampling", self.workload)
        arms = {
            "aapo": sampler(engine="aapo"),
            "generate": sampler(engine="generate", attention=self.attention, cache=cache),
            "vLLM, computing on every core": sampler(needs_vllm=True, engine="vllm", reserved_cores=0),
            "vLLM, with a core for its scheduler": sampler(needs_vllm=True, engine="vllm", reserved_cores=1),
        }
        arms = take_turns(arms, self.steps)
        rows = [
            [
                name,
                spread(arm.values("tokens"), 0),
                spread(arm.values("rate"), 0),
                format_ratios(arms["aapo"], arm, "rate"),
            ]
            for name, arm in arms.items()
        ]
        print_table("Sampling", rows, ["Sampler", "Tokens", "Tokens a second", "aapo's over this"])

    def shapes(self) -> None:
        """Compare aapo with TRL on short answers, on long prompts, and on completions of the paper's length."""
        # Each of TRL's micro-batches holds about 1,000 tokens or more.
        for name, size in {"short-answer": 16, "long-prompt": 2, "paper-length": 1}.items():
            workload = make_workload(name, self.scratch)
            arms = {
                "TRL GRPO": self._start_trl(workload, "dense", micro_batch=size),
                "GRPO": self._start_grpo(workload),
            }
            self._print_steps(name, take_turns(arms, 1 if name == "paper-length" else self.steps))

    def hybrid(self) -> None:
        """Compare aapo's plain path with TRL at its fastest micro-batch, on a model with recurrent layers."""
        model = save_hybrid_model(self.scratch / "hybrid")
        for name, rows in {"sums": arithmetic.problems("arithmetic"), "GSM8K": load_gsm8k(200)}.items():
            workload = Workload(model, write_problems(self.scratch / "hybrid.jsonl", rows), 8, 8, 32)
            peers = {
                f"TRL, micro-batch {size}": self._start_trl(workload, "dense", "generate", size, attention="sdpa")
                for size in (4, 16, 64)
            }
            grpo = self._start_grpo(workload)
            arms = take_turns({**peers, "GRPO": grpo}, 3 * self.steps)
            best = min(peers.keys() & arms.keys(), key=lambda peer: statistics.median(arms[peer].values("step")))
            self._print_steps(f"A hybrid model on {name}, against {best}", {"TRL GRPO": arms[best], "GRPO": grpo})

    def sft(self) -> None:
        """Time supervised steps on GSM8K's worked solutions, beside several configurations of TRL's SFTTrainer."""
        rows = [
            {"prompt": to_messages(row), "completion": [{"role": "assistant", "content": row["answer"]}]}
            for row in load_gsm8k(400)
        ]
        workload = Workload(self.workload.model, write_rows(self.scratch / "sft.jsonl", rows), 16, 2, 1024)
        arms = {"aapo": self._start_arm("aapo", workload, reward="dense", algorithm="sft")}
        for size, attention in [(1, "eager"), (2, "eager"), (2, "sdpa")]:
            options = {"micro_batch": size, "attention": attention}
            arms[f"TRL, {attention}, {size}"] = self._start_arm("trl-sft", workload, **options)
        table = [
            [
                name,
                spread(arm.values("step")),
                format_ratios(arm, arms["aapo"], "step"),
                f"{arm.values('peak')[-1] / 1e9:.2f}",
            ]
            for name, arm in take_turns(arms, 2 * self.steps).items()
        ]
        print_table(f"A supervised step ({self.dtype})", table, ["Arm", "Step (s)", "Over aapo's", "Peak (GB)"])

    def cells(self) -> None:
        """Measure whether a long `aapo compare` slows down or grows in memory."""
        print_cell_costs(self.workload.model, self.dtype, self.scratch)

    def growth(self) -> None:
        """Measure how a step's time and memory grow with the batch and with the dataset."""
        model = save_random_model(self.scratch / "growth", self.workload.model, vocabulary=49_152, hidden=256, layers=4)
        rows = load_gsm8k(7000)
        few, many = (write_problems(self.scratch / f"{size}.jsonl", rows[:size]) for size in (700, 7000))
        base = Workload(model, few, 8, 4, 32)
        workloads = {"8 prompts of 700": base, "8 prompts of 7,000": replace(base, dataset=many)}
        workloads["80 prompts of 700"] = replace(base, prompts=80)
        workloads["240 prompts of 700"] = replace(base, prompts=240)
        arms = {name: self._start_grpo(workload) for name, workload in workloads.items()}
        self._print_steps("Larger batches and datasets", take_turns(arms, self.steps))
        # Measuring memory slows the update, so it has arms of its own. Their first step creates the optimiser's state.
        arms = {name: self._start_grpo(workload, measure_update_memory=True) for name, workload in workloads.items()}
        rows = [[name, f"{arm.values('update_peak')[-1] / 1e6:.0f}"] for name, arm in take_turns(arms, 2).items()]
        print_table("Memory of the tensors that the update creates", rows, ["Arm", "Peak (MB)"])

    def _print_steps(self, title: str, arms: dict[str, Arm]) -> None:
        print_step_table(title, arms, self.dtype)


def has_reached_target(arm: Arm) -> bool:
    return any((accuracy or 0) >= TARGET_ACCURACY for accuracy in arm.values("accuracy"))


def steps_to_target(arm: Arm) -> int:
    """Return the first step at which the arm reached the target accuracy, or its last step if it never did."""
    scores = enumerate(arm.values("accuracy"), 1)
    return next((step for step, accuracy in scores if (accuracy or 0) >= TARGET_ACCURACY), len(arm.reports))


def seconds_to_target(arm: Arm) -> float:
    """Return the seconds that the arm took to start and to take `steps_to_target` steps."""
    return arm.startup_seconds + sum(arm.values("turn")[: steps_to_target(arm)])


def run_parts(bench: Bench, parts: list[str], log: Path | None) -> None:
    """Run each part and print its tables. One that is already in the log is only printed, so a stopped run resumes."""
    done = json.loads(log.read_text()) if log and log.exists() else {"tables": {}}
    for name, value in done.get("tuned", {}).items():
        setattr(bench, name, value)
    for part in parts:
        if part not in done["tables"]:
            with redirect_stdout(io.StringIO()) as printed, warn_of_stolen_time():
                getattr(bench, part)()
            done["tables"][part] = printed.getvalue()
            done["tuned"] = {name: getattr(bench, name) for name in ("attention", "trl_sampler", "trl_micro_batch")}
            if log:
                write_atomically(log, json.dumps(done))
        print(done["tables"][part], end="", flush=True)


PARTS = ["tune", "step", "learning", "memory", "cold", "warm", "sampling", "tools", "agent", "judge", "busy"]
PARTS += ["shapes", "hybrid", "growth", "cells", "sft", "startup"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="which to run (default: all)")
    parser.add_argument("--steps", type=int, default=3, help="turns for each arm; some parts take a multiple")
    parser.add_argument("--short", action="store_true", help="completions of 48 tokens, not 256")
    parser.add_argument("--dtype", default="auto", choices=["auto", "float32", "bfloat16"])
    parser.add_argument("--trl-sampler", choices=TRL_SAMPLERS, default="generate", help="the tune part overrides it")
    parser.add_argument(
        "--attention",
        choices=["eager", "sdpa"],
        default="eager",
        help="of TRL and transformers; the tune part overrides it",
    )
    parser.add_argument("--trl-micro-batch", type=int, default=2, help="the tune part overrides it")
    parser.add_argument("--log", type=Path, help="a file that keeps finished parts, to resume from")
    arguments = parser.parse_args()
    print(json.dumps(vars(arguments), default=str))
    with tempfile.TemporaryDirectory() as folder:
        run_parts(Bench(arguments, Path(folder)), arguments.parts, arguments.log)
