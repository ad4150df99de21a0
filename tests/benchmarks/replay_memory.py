"""Peak memory of a replay at a hundred thousand rows and at a million: python -m tests.benchmarks.replay_memory"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.reference import ROOT


def peak(rows, folder):
    with (folder / "log.csv").open("w") as log:
        log.write("t,u,y\n")
        log.writelines(f"{k / 100},{k % 7},{k % 11}\n" for k in range(rows))
    command = [sys.executable, "-m", "designkit", "replay", ROOT / "derivations" / "lag_sampled.toml", "log.csv"]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
    print(f"{rows:>9,} rows: {usage.ru_maxrss / 1024:.0f} MiB, {time.perf_counter() - start:.0f} s, status {status}")
    return usage.ru_maxrss


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        small, large = (peak(rows, Path(name)) for rows in (10**5, 10**6))
    print(f"Ten times the rows take {large / small:.2f} times the memory.")
