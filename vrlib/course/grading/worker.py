"""The process that runs one student's code. It answers each line of JSON with lines of JSON."""

import builtins
import dataclasses
import functools
import gc
import json
import os
import sys
from typing import Any, NoReturn

import jax

from vrlib.course.checks._grade import explain
from vrlib.course.checks._report import Report
from vrlib.course.exercises import exercises_of
from vrlib.course.grading.attempt import attempt
from vrlib.course.grading.program import Program


def _no_input(*_: Any) -> NoReturn:
    raise RuntimeError("input() has nobody to ask while the lab is graded.")


@functools.cache
def _program(cells: tuple[str, ...], lab: str) -> Program:
    return Program(cells, exercises_of(lab))


def _serve() -> None:
    # The pipes move to new descriptors, so that the student's printing cannot get into them.
    tasks, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    builtins.input = _no_input
    stdout, stderr, own_id = sys.stdout, sys.stderr, os.getpid()

    def tell(**news: Any) -> None:
        if os.getpid() != own_id:  # a copy that the student's code has forked
            os._exit(0)
        replies.write(json.dumps(news) + "\n")

    jax.block_until_ready(jax.random.key(0))
    tell(ready=True)
    for line in tasks:
        task = json.loads(line)
        exercise, seed = exercises_of(task["lab"])[task["exercise"]], task["seed"]
        program = _program(tuple(task["cells"]), task["lab"])
        jax.config.update("jax_enable_x64", True)  # as every set-up cell does
        sys.stdout, sys.stderr = stdout, stderr
        try:
            report = attempt(program, exercise, task["reading"], seed, dict(task["failed"]), tell)
        except BaseException as error:  # the student's own KeyboardInterrupt, for one
            report = Report(exercise.name, exercise.points.total, "error", explain(error))
        stdout.flush()
        gc.collect()
        tell(report=dataclasses.asdict(report))


if __name__ == "__main__":
    _serve()
