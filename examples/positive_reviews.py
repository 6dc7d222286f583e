"""Steer gpt2 towards positive film reviews, with a sentiment classifier as the reward model.

python examples/positive_reviews.py [MODEL [REWARD_MODEL [STEPS]]]
"""

import random
import sys

import aapo

SUBJECTS = ["The film", "The plot", "The acting", "The ending", "The script", "The music", "The cast", "The sequel"]
SUBJECTS += ["The dialogue", "The director", "The first hour", "The villain", "The remake", "The editing"]
OPENINGS = ["", "Honestly? ", "I saw it last night. ", "My review: ", "We went on Friday. ", "In short: "]
PROMPTS = [
    {"prompt": f"{start}{subject} {verb}"} for start in OPENINGS for subject in SUBJECTS for verb in ("is", "was")
]
random.Random(0).shuffle(PROMPTS)

if __name__ == "__main__":
    aapo.train(
        model=sys.argv[1] if sys.argv[1:] else "openai-community/gpt2",
        reward_funcs=[sys.argv[2] if sys.argv[2:] else "distilbert/distilbert-base-uncased-finetuned-sst-2-english"],
        reward_label="POSITIVE",
        dataset=PROMPTS[64:],
        eval_dataset={"reviews": PROMPTS[:64]},
        eval_temperature=1.0,
        eval_steps=5,
        prompts_per_step=4,
        num_generations=8,
        max_completion_length=16,
        max_steps=int(sys.argv[3]) if sys.argv[3:] else 15,
        learning_rate=2e-5,
        output_dir="runs/positive-reviews",
    )
