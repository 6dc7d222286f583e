"""The subprocess that generates the entries of one reasoning-gym task.

Some tasks depend on the order of sets or on the global random generators, which only a fresh process can fix.
"""

import pickle
import random
import sys
from pathlib import Path

import numpy

from aapo.errors import summarise_error
from aapo.utils.console import progress_bar


def main(file: Path) -> None:
    """Read a task and its options from the pickle file, and overwrite it with the entries or an error's text."""
    import reasoning_gym

    task, options = pickle.loads(file.read_bytes())
    entries = []
    try:
        random.seed(options["seed"])
        numpy.random.seed(random.getrandbits(32))
        with progress_bar(task, options["size"], "problem", delay=3) as bar:
            for entry in reasoning_gym.create_dataset(task, **options):
                entries.append(entry)
                bar.update()
        file.write_bytes(pickle.dumps(entries))
    except Exception as error:
        file.write_bytes(pickle.dumps(summarise_error(error)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
