"""Running the statements that one exercise needs, and checking the function that results."""

import __future__

import ast
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

from vrlib.course.checks import Exercise
from vrlib.course.checks._grade import explain, grade
from vrlib.course.checks._report import Report
from vrlib.course.checks._student_code import seeded
from vrlib.course.grading.program import Program, Reading
from vrlib.course.grading.statements import Statement, filename

_MOST_NOTES = 3


def attempt(
    program: Program,
    exercise: Exercise,
    number: int,
    seed: int,
    failed: dict[int, str],
    tell: Callable[..., None],
) -> Report:
    """Check one reading of an exercise.

    Args:
        program: The student's notebook.
        exercise: What to check.
        number: Which of the readings.
        seed: Decides the problems.
        failed: Why a statement must be left out, by its position. Any that raises is added.
        tell: Reports progress, so that the parent knows what to blame if this process dies.
    """
    variables, reading = None, None
    while variables is None:
        readings = program.readings(exercise.name, failed)
        tell(readings=len(readings))
        if not readings:
            return _undefined(program, exercise, failed)
        reading = readings[min(number, len(readings) - 1)]
        with seeded(seed):
            variables = _run(program, reading, failed, tell)
    assert reading is not None
    tell(statement=None)
    function = variables.get(exercise.name)
    report = grade(exercise, function, seed, sys.stdout, more=lambda: tell(more_runs=True))
    if report.status == "not attempted" and (broken := _broken(program, exercise.name)):
        return _syntax_error(exercise, broken)
    if report.score == report.max_score:
        return report
    notes = list(_clues(program, exercise.name, reading, failed))[:_MOST_NOTES]
    return dataclasses.replace(report, notes=(*report.notes, *notes))


def _run(
    program: Program, reading: Reading, failed: dict[int, str], tell: Callable[..., None]
) -> dict[str, Any] | None:
    """The variables that the statements make, or ``None`` if one has joined ``failed``."""
    variables: dict[str, Any] = {"__name__": "__main__", "display": print}
    waiting = list(reading.steps)
    while waiting:
        early: dict[int, BaseException] = {}
        for i in waiting:
            tell(statement=i)
            try:
                _execute(program.statements[i], variables)
            except NameError as error:  # what it needs may stand further down
                early[i] = error
            except BaseException as error:
                failed[i] = explain(error).split("\n")[-1]
                return None
        if len(early) == len(waiting):
            failed[waiting[0]] = explain(early[waiting[0]]).split("\n")[-1]
            return None
        waiting = list(early)
    return variables


def _execute(statement: Statement, variables: dict[str, Any]) -> None:
    assert statement.node is not None
    module, flags = ast.Module([statement.node], []), __future__.annotations.compiler_flag
    exec(compile(module, filename(statement.cell), "exec", flags), variables)


def _broken(program: Program, name: str) -> Statement | None:
    found = [one for one in program.statements if one.error and one.function == name]
    return found[-1] if found else None


def _syntax_error(exercise: Exercise, broken: Statement) -> Report:
    version = "{}.{}".format(*sys.version_info)
    message = f"{broken.place}:\n{broken.error}\nThe grader runs Python {version}."
    return Report(exercise.name, exercise.points.total, "syntax error", message)


def _undefined(program: Program, exercise: Exercise, failed: dict[int, str]) -> Report:
    if broken := _broken(program, exercise.name):
        return _syntax_error(exercise, broken)
    if tried := program.definitions(exercise.name):
        message = f"{program.statements[tried[-1]].place} failed.\n{failed[tried[-1]]}"
        return Report(exercise.name, exercise.points.total, "error", message)
    message = f"The notebook has no function called {exercise.name}."
    return Report(exercise.name, exercise.points.total, "not attempted", message)


def _clues(program: Program, name: str, reading: Reading, failed: dict[int, str]) -> Iterator[str]:
    """What the grader saw in the notebook that may explain lost marks."""
    defined = [program.statements[i] for i in program.definitions(name)]
    cells = {one.cell for one in defined}
    for one in program.statements:
        if one.error and (one.function in reading.names or one.cell in cells):
            yield f"{one.place} could not be read:\n{one.error}"
    needed = {i for whole in program.readings(name, ()) for i in whole.steps}
    for i in sorted(needed & failed.keys()):
        yield f"{program.statements[i].place} failed, and was left out. {failed[i]}"
    if len({ast.dump(one.node) for one in defined if one.node}) > 1:
        yield f"It is defined more than once. The last one counts: code cell {defined[-1].cell}."
