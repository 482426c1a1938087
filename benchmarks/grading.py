"""Time `vrlib grade` on simulated classes of several sizes, and follow its memory.

Each submission is the lab's solution with a different mistake or none, and its own comment, so that
no two share a stored result. Times are also given as a ratio to starting Python and JAX.
"""

import argparse
import contextlib
import csv
import random
import re
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
VRLIB = Path(sys.executable).with_name("vrlib")
# Each replaces the start of one answer: with nothing, an error, and a syntax error.
SLIPS = ["raise NotImplementedError", "undefined_name", "if if"]
# A variant is no answer: its cell ends with `lab.try_variant`, and it earns no marks.
ANSWER = re.compile(r"# BEGIN SOLUTION(?=((?!lab\.try_variant).)*?lab\.check)", re.DOTALL)


def submission(solution: str, number: int) -> str:
    """Two thirds of the class get every exercise right, which is the slowest to check."""
    rng, starts = random.Random(number), list(ANSWER.finditer(solution))
    if number % 3 == 0:
        start = rng.choice(starts)
        solution = solution[: start.start()] + rng.choice(SLIPS) + solution[start.end() :]
    return solution.replace("# END SOLUTION", f"# student {number}")


def measure(lab: Path, size: int, jobs: int) -> tuple[float, float, float]:
    """Seconds, and the peak megabytes of the command itself and of all its processes."""
    with tempfile.TemporaryDirectory() as scratch:
        archive, out = Path(scratch, "class.zip"), Path(scratch, "out")
        with zipfile.ZipFile(archive, "w") as file:
            for number in range(1, size + 1):
                file.writestr(f"student {number}.ipynb", submission(lab.read_text("utf-8"), number))
        start, own, total = time.perf_counter(), 0, 0
        grader = psutil.Popen([VRLIB, "grade", archive, "--out", out, "--jobs", str(jobs)])
        while grader.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [grader, *grader.children(recursive=True)]
                sizes = [one.memory_info().rss for one in family]
                own, total = max(own, sizes[0]), max(total, sum(sizes))
            time.sleep(0.2)
        seconds = time.perf_counter() - start
        with (out / "gradebook.csv").open(encoding="utf-8-sig") as table:
            full = [row["score"] == row["max_score"] != "" for row in csv.DictReader(table)]
    if sum(full) != size - size // 3:
        raise SystemExit(f"{sum(full)} of {size} got full marks, and {size - size // 3} should.")
    return seconds, own / 2**20, total / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labs", nargs="+", type=int, default=[2])
    parser.add_argument("--sizes", nargs="+", type=int, default=[30, 300])
    parser.add_argument("--jobs", type=int, default=2)
    options, start = parser.parse_args(), time.perf_counter()
    subprocess.run([sys.executable, "-c", "import jax, vrlib; jax.random.key(0)"], check=True)
    unit = time.perf_counter() - start
    print(f"starting Python and JAX: {unit:.1f} s")
    for number in options.labs:
        (lab,) = ROOT.glob(f"solutions/{number:02}-*.ipynb")
        for size in options.sizes:
            seconds, own, total = measure(lab, size, options.jobs)
            print(
                f"{lab.stem}, {size} submissions: {seconds:.0f} s, {seconds / size:.2f} s each "
                f"({seconds / size / unit:.1f} x start-up), peak {own:.0f} MB for the command and "
                f"{total:.0f} MB in all",
                flush=True,
            )


if __name__ == "__main__":
    main()
