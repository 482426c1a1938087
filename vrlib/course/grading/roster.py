"""Filling the marks into the platform's own export of the class."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from vrlib.course.exercises import exercises_of
from vrlib.course.grading.platforms import BRIGHTSPACE
from vrlib.course.grading.result import Result, Student
from vrlib.course.grading.roster_layouts import LAYOUTS, Column, Listed, id_key, key_of
from vrlib.course.grading.tables import no_formula, number, plain, read_table, write_table

_END_OF_LINE = "End-of-Line Indicator"


class Roster:
    """A roster that fits these students, and has a column for the lab. Else `ValueError`."""

    def __init__(
        self, path: Path, students: Sequence[Student], lab: str, column: str | None
    ) -> None:
        platforms = sorted({student.platform for student in students})
        if len(platforms) != 1:
            found = (
                f"These are from {' and '.join(platforms)}" if platforms else "These have others"
            )
            raise ValueError(
                f"--roster needs files with the names that one platform gave. {found}."
            )
        if not lab:
            raise ValueError("No file tells which lab the roster is for. Name it with --lab.")
        self._rows, code_page = read_table(path, [student.name for student in students])
        self._lab, self._news = lab, []
        self._most = sum(one.points.total for one in exercises_of(lab).values())
        if code_page:
            self._news.append(f"{path.name} is not Unicode, and was read as {code_page}.")
        try:
            self._layout = LAYOUTS[platforms[0]](self._rows, students)
            self._matches, self._doubtful = _match(students, self._layout.students)
            if not self._matches and not self._doubtful:
                raise ValueError("it lists none of the students. Is it for this assignment?")
            self._column = self._choose(column) if self._layout.columns else self._add(column)
        except ValueError as error:
            raise ValueError(
                f"{path} does not fit a download from {platforms[0]}: {error}"
            ) from None
        if platforms == [BRIGHTSPACE]:
            self._end_each_line()

    def named(self, result: Result) -> Result:
        """With the student's name and address as the roster has them."""
        if result.student not in self._matches:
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
                filled.add(student)
                if old := self._fill(self._matches[student], self._mark(result)):
                    lists["An earlier mark is replaced"].append(f"{who}: {old}")
            elif student not in marked:
                why = f"handed in lab {result.lab}" if result.reports else result.status
                lists["No mark"].append(f"{who}: {why}")
        heard_from = {one for ones in (self._matches | self._doubtful).values() for one in ones}
        for one in self._layout.students:
            if one not in heard_from:
                lists["Missing"].append(f"{one.name} ({', '.join(one.ids)})".strip())
        news = write_table(([no_formula(cell) for cell in row] for row in self._rows), path)
        header, points = self._rows[0][self._column.index], number(self._column.points)
        scale = f", scaled from {self._most} points to {points:g}" if self._scale != 1 else ""
        done = (
            f'{path.name} has {len(filled)} of lab {self._lab}\'s marks, under "{header}"{scale}.'
        )
        listed = [f"{words} ({len(who)}): {'; '.join(who)}." for words, who in lists.items()]
        return [done, *news, *self._news, *listed]

    @property
    def _scale(self) -> float:
        return (number(self._column.points) or self._most) / self._most

    def _mark(self, result: Result) -> str:
        text = f"{round(result.score * self._scale, 2):g}"
        return text.replace(".", ",") if "," in self._column.points else text

    def _fill(self, listed: list[Listed], mark: str) -> str:
        """Returns the mark that was there, if it was another."""
        old = self._rows[listed[0].row][self._column.index]
        for one in listed:
            self._rows[one.row][self._column.index] = mark
        return (
            old
            if plain(old) not in ("", "-", "Needs Grading") and number(old) != number(mark)
            else ""
        )

    def _choose(self, wanted: str | None) -> Column:
        columns, headers = self._layout.columns, self._rows[0]
        if wanted is None:
            fitting = [column for column in columns if self._names_the_lab(column.title)]
            fitting = fitting or [
                one for one in columns if len(columns) == 1 and self._is_free(one)
            ]
        else:
            names = {one: (one.title.casefold(), headers[one.index].casefold()) for one in columns}
            fitting = [one for one in columns if plain(wanted).casefold() in names[one]]
        if len(fitting) != 1:
            choices = ", ".join(f'"{headers[column.index]}"' for column in fitting or columns)
            lack = f'is called "{wanted}"' if wanted else f"is clearly for lab {self._lab}"
            raise ValueError(f"no single column {lack}. Choose one with --column, from {choices}.")
        return fitting[0]

    def _names_the_lab(self, title: str) -> bool:
        digits, topic = self._lab.split("-", 1)
        numbered = rf"\b(lab\w*?|实验)[\s#_-]*0*{int(digits)}(?![\d.]?\d)"
        return bool(re.search(rf"{numbered}|{topic.replace('-', '.')}", title.casefold()))

    def _is_free(self, column: Column) -> bool:
        """Whether nothing suggests that the only column is for some other piece of work."""
        if numbers := re.findall(r"\d+", column.title):
            return int(self._lab.split("-")[0]) in map(int, numbers)
        cells = (self._rows[one.row][column.index] for one in self._layout.students)
        return not column.title or all(number(cell) is None for cell in cells)

    def _add(self, title: str | None) -> Column:
        title = title or f"Lab {int(self._lab.split('-')[0])}"
        header = self._layout.new_header.format(title)
        if header not in self._rows[0]:
            for i, row in enumerate(self._rows):
                row.append({0: header, self._layout.points_row: str(self._most)}.get(i, ""))
            self._news.append(f'The roster had no column of marks, so "{header}" is new.')
        return Column(self._rows[0].index(header), title, "")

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


_Rows = dict[Student, list[Listed]]


def _match(students: Sequence[Student], listed: list[Listed]) -> tuple[_Rows, _Rows]:
    """The rows of the students who are surely found, and the possible rows of those in doubt."""
    by_key, claims = collections.defaultdict(list), collections.Counter(map(key_of, set(students)))
    for one in listed:
        by_key[one.key].append(one)
    sure, doubtful = {}, {}
    for student in students:
        rows = by_key[key_of(student)]
        same_id = [one for one in rows if id_key(student.id) in map(id_key, one.ids)]
        if len({one.ids for one in same_id}) == 1 and student.platform == BRIGHTSPACE:
            sure[student] = same_id
        elif len({one.ids for one in rows}) == 1 == claims[key_of(student)]:
            sure[student] = rows
        elif rows:
            doubtful[student] = rows
    return sure, doubtful
