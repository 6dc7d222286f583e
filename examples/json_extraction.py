"""Teach SmolLM2 to extract JSON from two kinds of text: python examples/json_extraction.py [MODEL [STEPS]]"""

import itertools
import json
import random
import re
import sys

import aapo


def rows(text: str, **choices: list) -> list[dict]:
    targets = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
    ask = f"\nReply with only a JSON object that has the keys {' and '.join(choices)}."
    return [{"prompt": text.format(**one) + ask, "target": one} for one in random.Random(0).sample(targets, 100)]


def extracted(solution_str: str, target: dict) -> dict:
    reply = re.sub(r'"(\d+)"', r"\1", "".join(solution_str.split()))  # White space and quotes on numbers do not count.
    fields = sum(f'"{key}":{json.dumps(value)}' in reply for key, value in target.items()) / len(target)
    is_exact = reply == json.dumps(target, separators=(",", ":"))
    return {"score": (fields + is_exact) / 2, "exact": is_exact}


PEOPLE = rows("{name} turned {age} last week.", name=["Ada", "Omar", "Mei", "Ivan", "Rosa"], age=[*range(20, 60)])
TRIPS = rows("Take bus {bus} to {city}.", city=["Oslo", "Lima", "Paris", "Cairo", "Tokyo"], bus=[*range(10, 50)])
aapo.train(
    model=sys.argv[1] if sys.argv[1:] else "HuggingFaceTB/SmolLM2-135M-Instruct",
    dataset={"people": PEOPLE[24:], "trips": TRIPS[24:]},
    eval_dataset={"people": PEOPLE[:24], "trips": TRIPS[:24]},
    reward_funcs=[extracted],
    prompts_per_step=4,
    max_completion_length=28,
    max_steps=int(sys.argv[2]) if sys.argv[2:] else 8,
    learning_rate=2e-5,
    eval_steps=2,
    load_best_model_at_end=True,
    output_dir="runs/json-extraction",
)
