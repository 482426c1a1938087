"""The gradebook: a row for each student, or for each file if nothing says whose it is."""

from collections.abc import Sequence
from pathlib import Path

from vrlib.course.grading._result import UNFINISHED, Result
from vrlib.course.grading._tables import as_text, no_formula, write_table

FIRST_COLUMNS = ["submission", "lab", "status", "score", "max_score"]


def write_gradebook(results: Sequence[Result], path: Path) -> list[str]:
    """Returns what the instructor should be told."""
    by_lab = sorted(results, key=lambda result: result.lab)
    exercises = dict.fromkeys(report.exercise for result in by_lab for report in result.reports)
    rows = list(map(_row, results))
    who = [
        name for name in ("student", "student_id", "email") if any(row.get(name) for row in rows)
    ]
    columns = [*FIRST_COLUMNS, *exercises, "notes", *who]
    cells = ([row.get(column, "") for column in columns] for row in rows)
    return write_table(
        [columns, *cells],
        path,
        lambda row: row.get("status") in UNFINISHED and not row.get("score"),
    )


def id_cell(text: str) -> str:
    """A whole number is left bare, for looking up, unless a spreadsheet would change it."""
    return text if text.isdecimal() and text[0] != "0" and len(text) < 12 else as_text(text)


def _row(result: Result) -> dict[str, str | int]:
    lost = [f"{one.exercise}: {one.status}." for one in result.reports if one.status != "graded"]
    row: dict[str, str | int] = {
        "submission": as_text(result.name),
        "lab": result.lab,
        "status": result.status,
        "notes": as_text(" ".join([result.reason, *lost]).strip()),
    }
    if student := result.student:
        row["student"], row["student_id"] = as_text(student.full_name), id_cell(student.id)
        row["email"] = no_formula(student.email)
    if result.reports:
        row |= {"score": result.score, "max_score": result.max_score}
    return row | {report.exercise: report.score for report in result.reports}
