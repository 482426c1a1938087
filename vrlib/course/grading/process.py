"""Starting a worker, and holding it to the limits."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from vrlib.course.checks._report import Status
from vrlib.course.grading import janitor
from vrlib.course.grading.settings import MEGABYTE, Settings

_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "MPLBACKEND": "Agg",
    "OMP_NUM_THREADS": "1",
    "PIP_DRY_RUN": "1",  # for an answer that calls pip through `subprocess`
    "PIP_NO_INDEX": "1",
    "PYTHONBREAKPOINT": "0",
    "PYTHONHASHSEED": "0",
    "PYTHONIOENCODING": "utf-8:replace",
    "TQDM_DISABLE": "1",
}
_START_SECONDS, _POLL_SECONDS, _SEARCH_SECONDS = 300, 0.05, 1


class Stopped(Exception):
    """The worker passed a limit, or died."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


class Interrupted(Exception):
    """The instructor has stopped the run."""


class Worker:
    """A fresh process in a fresh folder. It must be closed."""

    def __init__(self, scratch: Path, settings: Settings, stop: threading.Event) -> None:
        self._settings, self._stop, self.used = settings, stop, False
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._log, home = self._folder / "output", self._folder / "work"
        home.mkdir()
        own = {janitor.MARK: str(self._folder), "TMPDIR": str(home)}
        with self._log.open("ab") as log:
            self._process: Any = psutil.Popen(
                [sys.executable, "-m", "vrlib.course.grading.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=home,
                env=os.environ | _ENVIRONMENT | own,
                start_new_session=True,
            )
        self._family = [self._process]
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def wait_until_ready(self) -> None:
        try:
            next(self._news(_START_SECONDS, 0))
        except Stopped as stopped:
            last_words = self._log.read_text("utf-8", "replace").strip().splitlines()[-1:]
            why = " ".join([stopped.message, *last_words])
            raise RuntimeError(
                f"The grader could not start, before any student's code. {why}"
            ) from None

    def ask(self, task: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Yields the worker's replies until the caller has enough, or raises `Stopped`."""
        written = self._written()
        with contextlib.suppress(OSError):  # it has died, as the first reply will show
            self._process.stdin.write(json.dumps(task).encode() + b"\n")
            self._process.stdin.flush()
        return self._news(self._settings.time_limit, written)

    def close(self) -> None:
        with contextlib.suppress(psutil.Error):
            self._family += self._process.children(recursive=True)
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        janitor.clear(self._folder)
        self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def _listen(self) -> None:
        with self._process.stdout as replies:
            while line := replies.readline(MEGABYTE):
                self._lines.put(line)

    def _news(self, seconds: float, written_before: int) -> Iterator[dict[str, Any]]:
        start = searched = time.monotonic()
        while not self._stop.is_set():
            try:
                line = self._lines.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                line = b""
            if time.monotonic() - searched > _SEARCH_SECONDS:
                self._family = [self._process, *janitor.processes_in(self._folder)]
                searched = time.monotonic()
            self._check_sizes(written_before)
            if line:
                news = _decode(line)
                if "more_runs" in news:  # the check's choice, so not the student's time
                    start = time.monotonic()
                yield news
            elif (code := self._process.poll()) is not None:
                raise Stopped("crashed", f"Python itself stopped, with {_ending(code)}.")
            if time.monotonic() - start > seconds:
                message = f"It ran for over {seconds:g} s. Look for a loop that never ends."
                raise Stopped("time limit", message)
        raise Interrupted

    def _check_sizes(self, written_before: int) -> None:
        memory, output = self._settings.memory_limit, self._settings.output_limit
        resident = {}
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                resident[process.pid] = process.memory_info().rss
        if sum(resident.values()) > memory * MEGABYTE:
            raise Stopped("memory limit", f"It used over {memory:g} MB of memory.")
        if self._written() - written_before > output * MEGABYTE:
            raise Stopped("output limit", f"It printed or saved over {output:g} MB.")

    def _written(self) -> int:
        total = 0
        for folder, _, files in os.walk(self._folder):
            for file in files:
                with contextlib.suppress(OSError):
                    total += Path(folder, file).lstat().st_size
        return total


def _decode(line: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(line))
    except (TypeError, ValueError):
        raise Stopped("crashed", "It garbled the grader's own messages.") from None


def _ending(code: int) -> str:
    return f"exit status {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"
