"""Train in an OpenEnv environment: python examples/partners/openenv_agent.py URL [MODEL [STEPS]]

This needs the openenv extra, and a running server such as openenv_server.py. For another environment, change how an
observation becomes a message, and how the model's text becomes an action.
"""

import sys

from openenv.core.generic_client import GenericEnvClient

import aapo


async def play(client, url: str, seed: int) -> float:
    async with GenericEnvClient(base_url=url) as environment:
        result = await environment.reset(seed=seed)
        messages, total = [], 0.0
        while not result.done:
            messages.append({"role": "user", "content": result.observation["text"]})
            reply = await client.chat.completions.create(model="policy", messages=messages, max_tokens=12)
            messages.append(reply.choices[0].message)
            result = await environment.step({"text": reply.choices[0].message.content})
            total += result.reward or 0.0
    return total


if __name__ == "__main__":
    aapo.train(
        model=sys.argv[2] if sys.argv[2:] else "HuggingFaceTB/SmolLM2-135M-Instruct",
        agent=play,
        dataset=[{"url": sys.argv[1], "seed": seed} for seed in range(500)],
        prompts_per_step=4,
        max_steps=int(sys.argv[3]) if sys.argv[3:] else 20,
        learning_rate=2e-5,
        output_dir="runs/openenv",
    )
