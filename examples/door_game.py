"""Teach SmolLM2 a text game through an OpenAI client: python examples/door_game.py [MODEL [STEPS]]"""

import random
import re
import sys

import aapo

COLOURS = ["red", "blue", "green", "yellow", "black", "white"]


async def escape(client, game: int, monster: str, rooms: int = 3) -> float:
    """Lead the player through the rooms, and return the share of them that it got out of."""
    dice = random.Random(game)
    messages = [{"role": "system", "content": "You are escaping from a castle. Answer with one colour."}]
    for room in range(rooms):
        safe, deadly = dice.sample(COLOURS, 2)
        clues = dice.sample([f"The {safe} door leads out.", f"The {deadly} door hides a {monster}."], 2)
        messages.append({"role": "user", "content": f"{' '.join(clues)} Which door do you open?"})
        reply = await client.chat.completions.create(model="policy", messages=messages, max_tokens=8, stop=".")
        messages.append({"role": "assistant", "content": reply.choices[0].message.content})
        if set(re.findall("|".join(COLOURS), messages[-1]["content"].lower())) != {safe}:
            return room / rooms
    return 1.0


if __name__ == "__main__":
    aapo.train(
        model=sys.argv[1] if sys.argv[1:] else "HuggingFaceTB/SmolLM2-135M-Instruct",
        agent=escape,
        dataset=[{"game": game, "monster": ["wolf", "troll", "ghost"][game % 3]} for game in range(300)],
        eval_dataset=[{"game": game, "monster": ["dragon", "bear"][game % 2]} for game in range(300, 400)],
        max_steps=int(sys.argv[2]) if sys.argv[2:] else 32,
        learning_rate=3e-5,
        max_completion_length=32,
        eval_steps=8,
        output_dir="runs/door-game",
    )
