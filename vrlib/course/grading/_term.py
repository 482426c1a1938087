"""Combining a term's gradebooks into one table, with a row for each student."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from vrlib.course.grading._gradebook import FIRST_COLUMNS, id_cell
from vrlib.course.grading._platforms import recognise
from vrlib.course.grading._result import GRADED
from vrlib.course.grading._submissions import Submission, refusal
from vrlib.course.grading._tables import (
    as_text,
    id_key,
    no_formula,
    number,
    plain,
    read_table,
    write_table,
)


@dataclasses.dataclass(frozen=True)
class _Entry:
    """A row of a gradebook."""

    name: str
    id: str
    email: str
    in_moodle: bool  # which gives a student another number in each assignment
    lab: str
    score: str
    max_score: str
    remark: str


def combine(paths: Sequence[Path], out: Path) -> list[str]:
    """Returns what the instructor should be told."""
    books = list(dict.fromkeys(_gradebook_at(path).resolve() for path in paths))
    if out.resolve() in books or out.is_dir():
        raise ValueError(f"{out} is a gradebook or a folder. Choose another --out.")
    entries = [entry for book in books for entry in _read(book)]
    labs = sorted({entry.lab for entry in entries})
    maxima = {entry.lab: number(entry.max_score) or 0 for entry in entries if entry.max_score}
    who = ["student", "student_id", *["email"] * any(entry.email for entry in entries)]
    rows = [_row(own, labs, note) for own, note in _students(entries)]
    rows.sort(key=lambda row: (row["student"].casefold(), row["student_id"]))
    columns = [*who, *labs, "total", "max_total", "notes"]
    most = {"max_total": f"{sum(maxima.values()):g}"}
    cells = [[(row | most).get(column, "") for column in columns] for row in rows]
    out.parent.mkdir(parents=True, exist_ok=True)
    news = write_table([list(map(no_formula, columns)), *cells], out)
    noted = sum(bool(row["notes"]) for row in rows)
    return [
        f"Wrote {out}. Students: {len(rows)}. Labs: {len(labs)}. Rows with notes: {noted}.",
        *news,
    ]


def _gradebook_at(path: Path) -> Path:
    if not path.is_dir():
        return path
    books = [one for one in sorted(path.glob("gradebook*.csv")) if not one.is_dir()]
    if len(books) != 1:
        found = " and ".join(book.name for book in books) or "no gradebook.csv"
        raise ValueError(f"{path} holds {found}. Name the file to use.")
    return books[0]


def _read(path: Path) -> Iterator[_Entry]:
    header, *table = read_table(path)[0]
    columns = [plain(title).casefold().replace(" ", "_") for title in header]
    if missing := [column for column in FIRST_COLUMNS if column not in columns]:
        raise ValueError(f"{path} is not a gradebook of vrlib's. It has no column {missing[0]}.")
    rows = [dict(zip(columns, map(plain, row), strict=True)) for row in table]
    # A row that the instructor added may have only a student. A line of totals has neither.
    rows = [row for row in rows if (row["submission"] and row["status"]) or _has_a_student(row)]
    labs = collections.Counter(row["lab"] for row in rows if row["lab"] and row["score"])
    main_lab = max(labs, key=labs.__getitem__, default=path.parent.name)
    owners = _owners([row["submission"] for row in rows])
    for row in rows:
        if not _has_a_student(row) and row["submission"] not in owners:
            continue  # an index page
        name, own_id = owners.get(row["submission"], ("", ""))
        remarks = ["LATE"] * row.get("notes", "").startswith("LATE")
        if not row["score"]:
            remarks.append("no score" if row["status"] in (GRADED, "") else row["status"])
        yield _Entry(
            row.get("student") or name,
            re.sub(r"^(\d+)[.,]0+$", r"\1", row.get("student_id", "")) or own_id,
            row.get("email", ""),
            "_assignsubmission_" in (row["submission"] or rows[0]["submission"]),
            (row["score"] and row["lab"]) or main_lab,
            row["score"],
            row["max_score"],
            ", ".join(remarks),
        )


def _has_a_student(row: dict[str, str]) -> bool:
    return bool(row.get("student") or row.get("student_id"))


def _owners(names: list[str]) -> dict[str, tuple[str, str]]:
    """A name and an ID for each submission, for the rows that have none of their own."""
    files = [Submission(name, "", refusal("", ""), tuple(name.split("/"))) for name in names]
    uploads, others = recognise(files)
    owners = {"/".join(one.submission.path): (one.student.name, one.student.id) for one in uploads}
    # A file that is alone in its folder goes by the folder's name, which is the same each week.
    folders = collections.Counter(file.path[:-1] for file in others)
    for file in others:
        alone = len(file.path) > 1 and folders[file.path[:-1]] == 1
        owners[file.name] = "/".join(file.path[:-1]) if alone else file.name, ""
    return owners


def _students(entries: list[_Entry]) -> Iterator[tuple[list[_Entry], str]]:
    """Each student's entries, and a note on any doubt about who they are."""
    numbered, named = collections.defaultdict(list), collections.defaultdict(list)
    for entry in entries:
        if entry.in_moodle or not entry.id:
            named[entry.name.casefold()].append(entry)
        else:
            numbered[id_key(entry.id)].append(entry)
    yield from ((own, "") for own in numbered.values())
    by_email = collections.defaultdict(list)
    for namesakes in named.values():
        emails = {entry.id: entry.email.casefold() for entry in namesakes if entry.email}
        ids_in_a_lab = collections.Counter(lab for lab, _ in {(e.lab, e.id) for e in namesakes})
        twins = max(ids_in_a_lab.values()) > 1 or len(set(emails.values())) > 1
        unsure = collections.defaultdict(list)
        for entry in namesakes:
            if email := emails.get(entry.id) if twins else next(iter(emails.values()), None):
                by_email[email].append(entry)
            else:
                unsure[entry.id if twins else ""].append(entry)
        for own in unsure.values():
            doubt = "Students share this name, so it may have more rows."
            yield own, doubt if twins else _if_matched_by_name(own)
    yield from ((own, _if_matched_by_name(own)) for own in by_email.values())


def _if_matched_by_name(entries: list[_Entry]) -> str:
    sure = all(entry.email for entry in entries) or len({entry.id for entry in entries}) == 1
    return "" if sure else "Matched by name."


def _row(entries: list[_Entry], labs: list[str], doubt: str) -> dict[str, str]:
    row, notes = {}, [doubt]
    total: float | None = 0.0
    for lab in labs:
        own = [entry for entry in entries if entry.lab == lab]
        scores = list(dict.fromkeys(_tidy(entry.score) for entry in own if entry.score))
        remarks = dict.fromkeys(one.remark for one in own if one.score or not scores)
        notes += [f"{lab}: {remark}." for remark in remarks if remark]
        if len(scores) == 1:
            row[lab] = no_formula(scores[0])
        if len(scores) > 1 or (scores and number(scores[0]) is None):
            notes.append(
                f"{lab}: the gradebooks have {' and '.join(scores)}, so there is no total."
            )
            total = None
        elif scores and total is not None:
            total += float(scores[0])
    latest = max(entries, key=lambda entry: (bool(entry.name), entry.lab))
    return row | {
        "student": as_text(latest.name),
        "student_id": id_cell(latest.id),
        "email": no_formula(max(entry.email for entry in entries)),
        "total": "" if total is None else f"{total:g}",
        "notes": as_text(" ".join(notes).strip()),
    }


def _tidy(score: str) -> str:
    return score if (value := number(score)) is None else f"{value:g}"
