"""Filling the marks into the platform's own export of the class."""

import collections
import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from vrlib.course.exercises import exercises_of
from vrlib.course.grading._platforms import BRIGHTSPACE
from vrlib.course.grading._result import Result, Student
from vrlib.course.grading._roster_column import add, choose
from vrlib.course.grading._roster_layouts import LAYOUTS, Layout, Listed
from vrlib.course.grading._tables import (
    Rows,
    id_key,
    no_formula,
    number,
    plain,
    read_table,
    write_table,
)

_END_OF_LINE = "End-of-Line Indicator"


class Roster:
    """A roster that fits these students, and has a column for the lab. Else `ValueError`."""

    def __init__(
        self, path: Path, students: Sequence[Student], lab: str, column: str | None
    ) -> None:
        platforms = sorted({student.platform for student in students})
        if len(platforms) > 1:
            raise ValueError(f"One roster cannot serve both {' and '.join(platforms)}.")
        if not platforms:
            raise ValueError(
                "--roster needs the names that a platform gives to the files in its download, and "
                "no file has one (see docs/platforms.md). Without --roster, each file gets a row."
            )
        if not lab:
            raise ValueError("No file tells which lab the roster is for. Name it with --lab.")
        self._rows, code_page = read_table(path, [student.name for student in students])
        self._lab, self._news = lab, []
        self._most = sum(one.points.total for one in exercises_of(lab).values())
        if code_page:
            self._news.append(f"{path.name} is not Unicode, and was read as {code_page}.")
        try:
            self._layout = LAYOUTS[platforms[0]](_narrowed(self._rows), students)
            self._matches, self._doubtful = _match(students, self._layout)
            if not self._matches and not self._doubtful:
                example = f"{students[0].name} ({students[0].id})"
                raise ValueError(f"it lists nobody from the download, such as {example}.")
            if self._layout.columns:
                self._column = choose(self._rows, self._layout, lab, column)
            else:
                title = column or f"Lab {int(lab.split('-')[0])}"
                self._column = add(self._rows, self._layout, title, self._most)
                self._news.append(f'The roster had no column of marks, so "{title}" is new.')
        except ValueError as error:
            raise ValueError(
                f"{path} does not fit a download from {platforms[0]}: {error}"
            ) from None
        if platforms == [BRIGHTSPACE]:
            self._end_each_line()

    def named(self, result: Result) -> Result:
        """With the student's name and address as the roster has them."""
        if result.student not in self._matches or self._layout.teams:
            return result
        listed = self._matches[result.student][0]
        student = dataclasses.replace(result.student, listed_name=listed.name, email=listed.email)
        return dataclasses.replace(result, student=student)

    def write(self, results: Sequence[Result], path: Path) -> list[str]:
        """Returns what was done, and who has no mark in it."""
        lists, filled = collections.defaultdict(list), set()
        marked = {
            result.student for result in results if result.reports and result.lab == self._lab
        }
        for result in results:
            student = result.student
            who = f"{student.full_name} ({student.id})" if student else result.name
            if student in self._doubtful:
                mark = self._mark(result) if result.reports else result.status
                lists["Left for you, since students share a name"].append(f"{who}: {mark}")
            elif student not in self._matches:
                lists["Not in the roster"].append(who)
            elif result.reports and result.lab == self._lab:
                filled.update(self._matches[student])
                for old in self._fill(student, self._mark(result)):
                    lists["An earlier mark is replaced"].append(f"{who}: {old}")
            elif student not in marked:
                why = f"handed in lab {result.lab}" if result.reports else result.status
                lists["No mark"].append(f"{who}: {why}")
        heard_from = {one for ones in (self._matches | self._doubtful).values() for one in ones}
        for one in self._layout.students:
            if one not in heard_from:
                lists["Missing"].append(f"{one.name} ({', '.join(one.ids)})".strip())
        news = write_table((map(_for_import, row) for row in self._rows), path)
        header, points = self._rows[0][self._column.index], number(self._column.points)
        scale = f"out of {self._most}" + " (the roster gives no maximum)" * (not points)
        if self._scale != 1:
            scale = f"scaled from {self._most} points to {points:g}"
        done = f'Marks in {path.name}: {len(filled)}, under "{header}", {scale}.'
        listed = [f"{words} ({len(who)}): {'; '.join(who)}." for words, who in lists.items()]
        return [done, *news, *self._news, *listed]

    @property
    def _scale(self) -> float:
        return (number(self._column.points) or self._most) / self._most

    def _mark(self, result: Result) -> str:
        text = f"{round(result.score * self._scale, 2):g}"
        return text.replace(".", ",") if re.search(r",\d+$", self._column.points) else text

    def _fill(self, student: Student, mark: str) -> set[str]:
        """Returns any other marks that were there. Words such as "Needs Grading" are none."""
        before, ids = set(), self._layout.username_column
        for one in self._matches[student]:
            row = self._rows[one.row]
            before.add(plain(row[self._column.index]))
            row[self._column.index] = mark
            if ids is not None and student.id.isdecimal():
                row[ids] = student.id  # with any leading zeros that a spreadsheet has dropped
        marks = {old for old in before if number(old) is not None or 0 < len(old.strip("-")) <= 2}
        return {old for old in marks if number(old) != number(mark)}

    def _end_each_line(self) -> None:
        """Brightspace wants a last column of ``#``."""
        marks = [i for i, cell in enumerate(self._rows[-1]) if plain(cell) == "#"]
        titled = [i for i, header in enumerate(self._rows[0]) if header == _END_OF_LINE]
        at = next(iter(titled or marks[::-1]), None)
        header = _END_OF_LINE if at is None else self._rows[0][at]
        for i, row in enumerate(self._rows):
            if at is not None:
                del row[at]
            row.append("#" if i else header)
        if at is not None and at < self._column.index:
            self._column = dataclasses.replace(self._column, index=self._column.index - 1)


def _narrowed(rows: Rows) -> Rows:
    """With the usual brackets and digits in place of the wide ones of an East Asian keyboard."""
    return [[unicodedata.normalize("NFKC", cell) for cell in row] for row in rows]


def _for_import(cell: str) -> str:
    """The platform would show an apostrophe, so a comment that starts as a list gets none."""
    return cell if re.fullmatch(r"[+-] [^\W\d][^(|!=]*", cell) else no_formula(cell)


_Matches = dict[Student, list[Listed]]


def _match(students: Sequence[Student], layout: Layout) -> tuple[_Matches, _Matches]:
    """The rows of the students who are surely found, and the possible rows of those in doubt."""
    possible = {one: [row for row in layout.students if layout.fits(one, row)] for one in students}
    claims = collections.Counter(row for rows in possible.values() for row in rows)
    sure, doubtful = {}, {}
    for student, rows in possible.items():
        same_id = [one for one in rows if id_key(student.id) in map(id_key, one.ids)]
        one_owner = layout.teams or len({one.ids for one in rows}) == 1
        if student.platform == BRIGHTSPACE and len({one.ids for one in same_id}) == 1:
            sure[student] = same_id
        elif rows and one_owner and all(claims[one] == 1 for one in rows):
            sure[student] = rows
        elif rows:
            doubtful[student] = rows
    return sure, doubtful
