"""Teach a model to call a calculator for products that it cannot work out alone.

python examples/calculator.py [MODEL [STEPS]]
"""

import random
import sys

import aapo


def multiply(a: int, b: int) -> int:
    """Multiply two numbers.

    Args:
        a: A number.
        b: Another.
    """
    return int(a) * int(b)


def question(a: int, b: int) -> dict[str, object]:
    return {"role": "user", "content": f"What is {a} times {b}?"}


def worked(a: int, b: int) -> list[dict[str, object]]:
    """Return a worked example of a call, to put before each question.

    So small a model has never seen a tool call. After one example, it makes a call now and then.
    """
    call = {"type": "function", "function": {"name": "multiply", "arguments": {"a": a, "b": b}}}
    return [
        question(a, b),
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "name": "multiply", "content": str(a * b)},
        {"role": "assistant", "content": str(a * b)},
    ]


PAIRS = [divmod(number, 1000) for number in random.Random(0).sample(range(100_000, 1_000_000), 700)]
PROBLEMS = [{"prompt": [*worked(372, 815), question(a, b)], "answer": a * b} for a, b in PAIRS if b > 100]

if __name__ == "__main__":
    aapo.train(
        model=sys.argv[1] if len(sys.argv) > 1 else "HuggingFaceTB/SmolLM2-135M-Instruct",
        dataset=PROBLEMS[100:],
        eval_dataset=PROBLEMS[:100],
        tools=[multiply],
        max_tool_calling_iterations=1,
        prompts_per_step=4,
        num_generations=8,
        max_completion_length=96,
        max_steps=int(sys.argv[2]) if len(sys.argv) > 2 else 8,
        learning_rate=2e-5,
        eval_temperature=1.0,
        output_dir="runs/calculator",
    )
