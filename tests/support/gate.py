"""A reward that holds a step back for as long as the working folder has a file named after that step."""

import os
import time


def gated(completions, trainer_state, **_):
    gate = f"hold-{trainer_state.global_step + 1}"
    while os.path.exists(gate):
        open(f"{gate}-reached", "w").close()
        time.sleep(0.02)
    return [sum(map(str.isdigit, str(text))) for text in completions]
