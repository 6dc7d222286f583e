"""aapo against TRL, transformers and vLLM. Run nothing else meanwhile."""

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
from pathlib import Path
from typing import Any

import torch
from cells import show_cells
from tables import print_table, ratios, show_steps
from turns import Arm, noting_stolen_time, spread, take_turns
from workloads import (
    Workload,
    calculator_workload,
    calling_workload,
    gsm8k,
    hybrid_model,
    learning_workload,
    make_workload,
    random_model,
    write_problems,
)

from aapo.data.synthetic import arithmetic
from aapo.devices.selection import choose_device, choose_dtype
from aapo.scores import intervals
from aapo.utils.cores import usable_cores
from aapo.utils.storage import write_atomically

TARGET_ACCURACY, LEARNING_STEPS, MOST_LEARNING_STEPS = 0.5, 10, 30
TRL_SAMPLERS: dict[str, dict[str, Any]] = {
    "generate": {},
    "static-cache": {"cache_implementation": "static"},
    "continuous-batching": {"use_transformers_continuous_batching": True},
    "vllm": {"use_vllm": True, "vllm_max_model_length": 4096, "vllm_importance_sampling_correction": False},
}
TRL_TRIALS = [
    ("generate", "sdpa", 4),
    ("generate", "eager", 4),
    ("static-cache", "eager", 2),
    ("continuous-batching", "sdpa", 2),
    ("vllm", "eager", 1),
]


class Bench:
    def __init__(self, arguments: argparse.Namespace, scratch: Path) -> None:
        self.scratch, self.steps = scratch, arguments.steps
        self.trl_sampler, self.trl_micro_batch = arguments.trl_sampler, arguments.trl_micro_batch
        self.attention = arguments.attention
        self.dtype = str(choose_dtype(arguments.dtype, choose_device("auto"))).removeprefix("torch.")
        self.workload = make_workload("brief" if arguments.short else "main", scratch)

    def arm(self, kind: str, workload: Workload, needs_vllm: bool = False, **options: Any) -> Arm:
        return Arm(kind, {"workload": asdict(workload), "dtype": self.dtype, **options}, needs_vllm)

    def trl(self, workload: Workload, reward: str, sampler: str = "", micro_batch: int = 0, **options: Any) -> Arm:
        sampler = sampler or self.trl_sampler
        chosen = {"micro_batch": micro_batch or self.trl_micro_batch, "attention": self.attention}
        return self.arm("trl", workload, sampler == "vllm", reward=reward, **chosen | TRL_SAMPLERS[sampler] | options)

    def tune(self) -> None:
        """Find TRL's fastest configuration, which the later parts then use."""
        found = {}
        for sampler, attention, size in TRL_TRIALS:
            arm = self.trl(self.workload, "dense", sampler, size, attention=attention)
            found |= take_turns({f"{sampler}, {attention}, {size}": arm}, 1)
        self.show("TRL's sampler, attention and micro-batch", found)

        def fastest(phase: str, among: str = "") -> list[str]:
            names = [name for name in found if among in name]
            return min(names, key=lambda name: found[name].values(phase)).split(", ")

        self.attention = fastest("step")[1]
        self.trl_sampler = fastest("sampling", self.attention)[0]
        self.trl_micro_batch = int(fastest("update", self.attention)[2])

    def step(self) -> None:
        """Enough turns that the median is not one of the first, in which a process is still being given memory."""
        arms = {
            "TRL GRPO": self.trl(self.workload, "dense"),
            "GRPO": self.arm("aapo", self.workload, reward="dense", algorithm="grpo", has_floor=True),
        }
        self.show("A step", take_turns(arms, 3 * self.steps))

    def learning(self) -> None:
        """From the command to a held-out accuracy, and the speed of a run's first steps."""
        rows = []
        for seed in range(3):
            for name, arm in self.race(learning_workload(self.workload.model, self.scratch, seed)).items():
                row = {"Arm": name, "Seed": seed, "Seconds": f"{'' if has_learnt(arm) else 'over '}{elapsed(arm):.0f}"}
                row |= {"Start-up": f"{arm.startup_seconds:.0f}", "Steps": steps_to_target(arm)}
                row["Mean step (s)"] = f"{statistics.fmean(arm.values('step')[:LEARNING_STEPS]):.2f}"
                row["Mixed groups"] = f"{statistics.fmean(arm.values('mixed')[:LEARNING_STEPS]):.0%}"
                rows.append({**row, "Accuracy": f"{arm.values('accuracy')[LEARNING_STEPS - 1]:.0%}"})
        title = f"To {TARGET_ACCURACY:.0%} on held-out sums; the last three columns are of {LEARNING_STEPS} steps"
        print_table(title, sorted(rows, key=lambda row: row["Arm"]))

    def race(self, workload: Workload) -> dict[str, Arm]:
        """TRL's steps are faster with bfloat16 weights, but it may learn sooner with float32 ones, so both run."""
        samplers = {"float32": "generate", self.dtype: self.trl_sampler}  # a static cache takes no mixed precision
        peers = {
            f"TRL, {weights} weights": self.trl(workload, "exact", sampler, 16, weights=weights)
            for weights, sampler in samplers.items()
        }

        def is_done(arm: Arm) -> bool:
            is_beaten = any(has_learnt(peer) and elapsed(peer) < elapsed(arm) for peer in peers.values())
            return len(arm.reports) >= LEARNING_STEPS and (has_learnt(arm) or (is_beaten and arm in peers.values()))

        arms = {**peers, "aapo": self.arm("aapo", workload, reward="exact", algorithm="grpo")}
        return take_turns(arms, MOST_LEARNING_STEPS, is_done)

    def memory(self) -> None:
        """Elsewhere TRL is set up for speed. Here its weights are float32, like ours, and freed memory goes back."""
        arms = {
            "TRL GRPO": self.trl(self.workload, "dense", "generate", weights="float32", has_default_allocator=True),
            "GRPO": self.arm("aapo", self.workload, reward="dense", algorithm="grpo"),
        }
        self.show("Equal weight and optimiser precision", take_turns(arms, 2))  # the second has the optimiser's state

    def cold(self) -> None:
        """Over a whole run, since the reference samples for several steps at once."""
        ours, plain = self.beside_grpo("A cold cache", self.workload, 8)
        total, reference = (sum(ours.values(name)) / sum(plain.values("step")) for name in ("step", "reference"))
        print(f"AAPO's time over GRPO's, for the run: {total:.2f}, of which the reference took {reference:.2f}")

    def warm(self) -> None:
        """Short steps and many, for a narrow interval. A long step would only hide the cache's cost."""
        steps = 40 * self.steps // 3
        ours, plain = self.beside_grpo("A warm cache", make_workload("brief", self.scratch), steps, is_warm=True)
        ratio = intervals.mean([a / b for a, b in zip(ours.values("step"), plain.values("step"), strict=True)])
        print(f"AAPO's time over GRPO's, with a 95% interval: {ratio:.3f}")

    def beside_grpo(self, title: str, workload: Workload, steps: int, **options: Any) -> list[Arm]:
        arms = {
            "AAPO": self.arm("aapo", workload, reward="dense", steps=steps, **options),
            "GRPO": self.arm("aapo", workload, reward="dense", algorithm="grpo"),
        }
        self.show(f"{title}, all with a gradient", take_turns(arms, steps))
        return list(arms.values())

    def tools(self) -> None:
        instant = calling_workload(self.workload.model, self.scratch)
        workloads = {"An instant tool": instant, "A tool that takes 1 s": replace(instant, tool="multiply_slowly")}
        arms = {name: self.arm("aapo", one, reward="dense", algorithm="grpo") for name, one in workloads.items()}
        self.show("64 rollouts of 3 calls", take_turns(arms, self.steps))
        extra = [slow - quick for quick, slow in zip(*(arm.values("step") for arm in arms.values()), strict=True)]
        print(f"Seconds more a step: {spread(extra)}")
        workload = calculator_workload(self.workload.model, self.scratch)
        arms = {
            "TRL GRPO": self.trl(workload, "dense", "generate"),
            "GRPO": self.arm("aapo", workload, reward="dense", algorithm="grpo"),
        }
        self.show("The calculator", take_turns(arms, self.steps))

    def busy(self) -> None:
        """One arm takes its steps beside four processes that never pause."""
        workload = replace(learning_workload(self.workload.model, self.scratch, 0), held_out=None)
        arms = {name: self.arm("aapo", workload, reward="exact", reference_cache="none") for name in ("Alone", "Busy")}
        for _ in range(2 * self.steps):
            arms["Alone"].take_turn()
            others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(4)]
            try:
                arms["Busy"].take_turn()
            finally:
                for process in others:
                    process.kill()
                    process.wait()
        self.show("The quickstart", take_turns(arms, 0))
        explained = max(1, (torch.get_num_threads() + 4) / usable_cores())
        print(f"Busy over alone: {ratios(arms['Busy'], arms['Alone'], 'step')}. Its share explains {explained:.2f}.")

    def sampling(self) -> None:
        cache = TRL_SAMPLERS[self.trl_sampler].get("cache_implementation")
        sampler = partial(self.arm, "sampling", self.workload)
        arms = {
            "aapo": sampler(engine="aapo"),
            "generate": sampler(engine="generate", attention=self.attention, cache=cache),
            "vLLM, computing on every core": sampler(needs_vllm=True, engine="vllm", reserved_cores=0),
            "vLLM, with a core for its scheduler": sampler(needs_vllm=True, engine="vllm", reserved_cores=1),
        }
        arms = take_turns(arms, self.steps)
        rows = [
            [name, spread(arm.values("tokens"), 0), spread(arm.values("rate"), 0), ratios(arms["aapo"], arm, "rate")]
            for name, arm in arms.items()
        ]
        print_table("Sampling", rows, ["Sampler", "Tokens", "Tokens a second", "aapo's over this"])

    def shapes(self) -> None:
        for name in ("short-answer", "long-prompt", "paper-length"):
            workload = make_workload(name, self.scratch)
            size = {"short-answer": 16, "long-prompt": 2, "paper-length": 1}[name]  # about 1,000 tokens or more
            arms = {
                "TRL GRPO": self.trl(workload, "dense", micro_batch=size),
                "GRPO": self.arm("aapo", workload, reward="dense", algorithm="grpo"),
            }
            self.show(name, take_turns(arms, 1 if name == "paper-length" else self.steps))

    def hybrid(self) -> None:
        """The plain path. TRL has an arm for each micro-batch, and the fastest is the one to beat."""
        model = hybrid_model(self.scratch / "hybrid")
        for name, rows in {"sums": arithmetic.problems("arithmetic"), "GSM8K": gsm8k(200)}.items():
            workload = Workload(model, write_problems(self.scratch / "hybrid.jsonl", rows), 8, 8, 32)
            peers = {
                f"TRL, micro-batch {size}": self.trl(workload, "dense", "generate", size, attention="sdpa")
                for size in (4, 16, 64)
            }
            ours = self.arm("aapo", workload, reward="dense", algorithm="grpo")
            arms = take_turns({**peers, "GRPO": ours}, 3 * self.steps)
            best = min(peers.keys() & arms.keys(), key=lambda peer: statistics.median(arms[peer].values("step")))
            self.show(f"A hybrid on {name}, against {best}", {"TRL GRPO": arms[best], "GRPO": ours})

    def cells(self) -> None:
        show_cells(self.workload.model, self.dtype, self.scratch)

    def operations(self) -> None:
        """In a process of its own, as the stand-in accelerator changes torch for good."""
        counts = subprocess.check_output([sys.executable, Path(__file__).with_name("operations.py")], text=True)
        print(f"\nWhat a GPU pays for\n\n{counts}")

    def growth(self) -> None:
        model = random_model(self.scratch / "growth", self.workload.model, 49_152, 256, 4)
        rows = gsm8k(7000)
        few, many = (write_problems(self.scratch / f"{size}.jsonl", rows[:size]) for size in (700, 7000))
        base = Workload(model, few, 8, 4, 32)
        workloads = {"8 prompts of 700": base, "8 prompts of 7,000": replace(base, dataset=many)}
        workloads["80 prompts of 700"] = replace(base, prompts=80)
        workloads["240 prompts of 700"] = replace(base, prompts=240)
        grpo = partial(self.arm, "aapo", reward="dense", algorithm="grpo")
        self.show("Growth", take_turns({name: grpo(one) for name, one in workloads.items()}, self.steps))
        # Weighing slows the update. The second step is the first that makes no optimiser state.
        weighed = take_turns({name: grpo(one, weighs_update=True) for name, one in workloads.items()}, 2)
        rows = [[name, f"{arm.values('update_peak')[-1] / 1e6:.0f}"] for name, arm in weighed.items()]
        print_table("The update's own tensors", rows, ["Arm", "Peak (MB)"])

    def show(self, title: str, arms: dict[str, Arm]) -> None:
        show_steps(title, arms, self.dtype)


def has_learnt(arm: Arm) -> bool:
    return any(accuracy >= TARGET_ACCURACY for accuracy in filter(None, arm.values("accuracy")))


def steps_to_target(arm: Arm) -> int:
    """Or all that were taken, if it was not reached."""
    scores = enumerate(arm.values("accuracy"), 1)
    return next((step for step, accuracy in scores if (accuracy or 0) >= TARGET_ACCURACY), len(arm.reports))


def elapsed(arm: Arm) -> float:
    return arm.startup_seconds + sum(arm.values("turn")[: steps_to_target(arm)])


def run_parts(bench: Bench, parts: list[str], log: Path | None) -> None:
    """A part that is in the log is only printed again, so that a run which was stopped goes on."""
    done = json.loads(log.read_text()) if log and log.exists() else {"tables": {}}
    vars(bench).update(done.get("tuned", {}))
    for part in parts:
        if part not in done["tables"]:
            with redirect_stdout(io.StringIO()) as printed, noting_stolen_time():
                getattr(bench, part)()
            done["tables"][part] = printed.getvalue()
            done["tuned"] = {name: getattr(bench, name) for name in ("attention", "trl_sampler", "trl_micro_batch")}
            if log:
                write_atomically(log, json.dumps(done))
        print(done["tables"][part], end="", flush=True)


PARTS = ["tune", "step", "learning", "memory", "cold", "warm", "sampling", "tools", "busy"]
PARTS += ["shapes", "hybrid", "growth", "cells", "operations"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--short", action="store_true", help="completions of 48 tokens, not 256")
    parser.add_argument("--dtype", default="auto", choices=["auto", "float32", "bfloat16"])
    parser.add_argument("--trl-sampler", choices=TRL_SAMPLERS, default="generate", help="unless tune finds it")
    parser.add_argument("--attention", choices=["eager", "sdpa"], default="eager", help="the peers', unless tuned")
    parser.add_argument("--trl-micro-batch", type=int, default=2, help="unless tune finds it")
    parser.add_argument("--log", type=Path, help="a file that keeps finished parts, to resume from")
    arguments = parser.parse_args()
    print(json.dumps(vars(arguments), default=str))
    with tempfile.TemporaryDirectory() as folder:
        run_parts(Bench(arguments, Path(folder)), arguments.parts, arguments.log)
