"""The reader's time and memory at 100,000 and 1,000,000 rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

with tempfile.TemporaryDirectory() as scratch:
    for suffix in ("jsonl", "csv"):
        for size in (100_000, 1_000_000):
            path = Path(scratch, f"problems.{suffix}")
            with path.open("w") as file:
                file.write("question,answer\n" if suffix == "csv" else "")
                for number in range(size):
                    row = {
                        "question": f"A shop has {number} pears and buys 7 more. How many now?",
                        "answer": str(number + 7),
                    }
                    print(",".join(row.values()) if suffix == "csv" else json.dumps(row), file=file)
            start = time.perf_counter()
            process = subprocess.Popen([sys.executable, "-m", "aapo", "data", path], stdout=subprocess.DEVNULL)
            usage = os.wait4(process.pid, 0)[2]
            print(f"{suffix}, {size:,} rows: {time.perf_counter() - start:.1f} s, {usage.ru_maxrss / 1e3:.0f} MB")
