"""Train with a tool that has a JSON schema of its own: python examples/partners/schema_tool.py [MODEL [STEPS]]"""

import sys

import aapo

METRES = {"foot": 0.3048, "yard": 0.9144, "fathom": 1.8288}
SCHEMA = {
    "name": "to_metres",
    "description": "Convert a length to metres.",
    "parameters": {
        "type": "object",
        "properties": {"length": {"type": "number", "minimum": 0}, "unit": {"type": "string", "enum": list(METRES)}},
        "required": ["length", "unit"],
    },
}


def convert(length: float, unit: str) -> float:
    return round(length * METRES[unit], 4)


lengths = [(length, unit) for length in range(11, 60) for unit in METRES]
aapo.train(
    model=sys.argv[1] if sys.argv[1:] else "Qwen/Qwen3-0.6B",
    dataset=[
        {"question": f"How many metres is {n} times a {unit}?", "answer": convert(n, unit)} for n, unit in lengths
    ],
    tools=[{"schema": SCHEMA, "function": convert}],
    max_tool_calling_iterations=2,
    prompts_per_step=2,
    max_steps=int(sys.argv[2]) if sys.argv[2:] else 20,
    output_dir="runs/schema-tool",
)
