"""Train with your own reward, on a task that is not maths: answering in exactly as many words as asked.

python examples/custom_reward.py [MODEL]
"""

import sys

import aapo

TOPICS = ["the sea", "a cat", "winter", "bread", "a train", "the moon", "rain", "a forest"]
PROBLEMS = [
    {"prompt": f"Describe {topic} in {count} words.", "words": count} for topic in TOPICS for count in (3, 5, 7)
]


def word_count(completions: list[str], words: list[int], **_: object) -> list[float]:
    """Return 1 for the right number of words, and less for a miss. `words` is the dataset's column of that name."""
    return [1 / (1 + abs(len(text.split()) - wanted)) for text, wanted in zip(completions, words, strict=True)]


if __name__ == "__main__":
    aapo.train(
        model=sys.argv[1] if len(sys.argv) > 1 else "HuggingFaceTB/SmolLM2-135M-Instruct",
        dataset=PROBLEMS,
        reward_funcs=[word_count],
        prompts_per_step=4,
        num_generations=4,
        max_completion_length=16,
        max_steps=10,
        learning_rate=2e-5,
        output_dir="runs/word-count",
    )
