"""The default run against the first release's, and the share of a job that is its start-up.

Both use this environment, and need the project's git history.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import ROOT, checkout, header, jobs, row, workflow

import numpy as np

from manifold_mpc.pipeline.execution import forking

RELEASE = "8824b31"


def start_up(script: Path) -> float:
    """Without arguments a script stops as soon as it has its imports."""
    began = time.perf_counter()
    subprocess.run([sys.executable, "-S", ROOT / "workflow/launch.py", script], capture_output=True)
    return time.perf_counter() - began


def main(folder: Path) -> None:
    old, new = checkout(RELEASE, folder / "old"), folder / "new"
    new.mkdir()
    subprocess.run([sys.executable, "-m", "compileall", "-q", ROOT / "src"], check=True)
    times = {RELEASE: workflow(old, root=old), "now": workflow(new)}
    header("the default run", "wall time, s", "against the first")
    for name, seconds in times.items():
        row(name, f"{seconds:.0f}", f"{seconds / times[RELEASE]:.2f}")

    work = [seconds for _, seconds, _ in jobs(new / "results")]
    scripts = sorted((ROOT / "workflow/scripts").rglob("*.py"))
    alone = np.median([start_up(each) for each in scripts])
    forking.start()
    time.sleep(10)  # for its imports
    forked = np.median([start_up(each) for each in scripts])
    header("a job starts", "median, s", f"share of all {len(work)} jobs' time")
    for name, seconds in (("by itself", alone), ("as a fork", forked)):
        row(name, f"{seconds:.3f}", f"{seconds / (seconds + np.mean(work)):.0%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
