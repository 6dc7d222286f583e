"""A small OpenEnv environment, in which the player guesses a digit: python examples/partners/openenv_server.py PORT"""

import random
import re
import sys

import uvicorn
from openenv.core.env_server import Action, Environment, Observation, State, create_fastapi_app


class Guess(Action):
    text: str


class Hint(Observation):
    text: str


class GuessTheDigit(Environment):
    SUPPORTS_CONCURRENT_SESSIONS = True

    def reset(self, seed: int | None = None, **_: object) -> Hint:
        self.secret, self.guesses = random.Random(seed).randint(1, 9), 0
        return Hint(text="Guess my digit, from 1 to 9. You have three tries.")

    def step(self, action: Guess, **_: object) -> Hint:
        self.guesses += 1
        guess = int(digit[0]) if (digit := re.search("[0-9]", action.text)) else 0
        text = "Right." if guess == self.secret else "Higher." if guess < self.secret else "Lower."
        return Hint(text=text, reward=float(guess == self.secret), done=guess == self.secret or self.guesses == 3)

    @property
    def state(self) -> State:
        return State(step_count=self.guesses)


# Every rollout of a step has a session of its own.
app = create_fastapi_app(GuessTheDigit, Guess, Hint, max_concurrent_envs=256)
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
