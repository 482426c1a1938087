"""Ending every process that a submission started, even if the grader itself is killed.

Those processes inherit a variable that names their scratch folder, so they are found even after
leaving their parent. This file runs as a script, and does not import `vrlib`, to stay small.
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

MARK = "VRLIB_SCRATCH"


def processes_in(folder: Path) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if Path(process.environ().get(MARK, "")).is_relative_to(folder):
                found.append(process)
    return found


def kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


def clear(folder: Path) -> None:
    """End the folder's processes, and any that they start meanwhile. Then delete it."""
    give_up = time.monotonic() + 10
    while (processes := processes_in(folder)) and time.monotonic() < give_up:
        kill(processes)
        time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A folder that is cleared when this process closes a pipe, as it does however it ends."""
    folder = Path(tempfile.mkdtemp(prefix="vrlib-")).resolve()
    command = [sys.executable, "-P", __file__, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield folder


if __name__ == "__main__":
    sys.stdin.read()
    clear(Path(sys.argv[1]))
