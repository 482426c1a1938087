"""Choosing the roster's column for a lab, without ever taking another assignment's."""

import re

from vrlib.course.grading._roster_layouts import Column, Layout
from vrlib.course.grading._tables import Rows, number, plain


def choose(rows: Rows, layout: Layout, lab: str, wanted: str | None) -> Column:
    columns = layout.columns
    if wanted is not None:
        names = {one: (one.title.casefold(), rows[0][one.index].casefold()) for one in columns}
        fitting = [one for one in columns if plain(wanted).casefold() in names[one]]
    elif len(columns) == 1 and _is_free(columns[0], rows, layout, lab):
        fitting = columns
    else:
        fitting = [one for one in columns if _names_the_lab(one.title, lab)]
    if len(fitting) != 1:
        choices = ", ".join(f'"{rows[0][column.index]}"' for column in fitting or columns)
        lack = f'is called "{wanted}"' if wanted else f"is clearly for lab {lab}"
        raise ValueError(f"no single column {lack}. Choose one with --column, from {choices}.")
    return fitting[0]


def add(rows: Rows, layout: Layout, title: str, points: int) -> Column:
    header = layout.new_header.format(title)
    if header not in rows[0]:
        for i, row in enumerate(rows):
            row.append({0: header, layout.points_row: str(points)}.get(i, ""))
    return Column(rows[0].index(header), title, "")


def _names_the_lab(title: str, lab: str) -> bool:
    """``Lab 2`` and ``Lab 02: mirrors`` do. ``Pre-lab 2`` and ``Lab 2 quiz`` do not."""
    digits, topic = lab.replace("-", ".").split(".", 1)
    numbered = rf"(lab\w*?|实验)[\s#_-]*0*{int(digits)}(\s*[:(–—-].*|[\s_]+{topic}.*)?"
    return bool(re.fullmatch(rf"{numbered}|(lab.)?({digits}.)?{topic}(.lab)?", title.casefold()))


def _is_free(column: Column, rows: Rows, layout: Layout, lab: str) -> bool:
    """Whether nothing suggests that the only column is for some other piece of work."""
    numbers = list(map(int, re.findall(r"\d+", column.title)))
    empty = all(number(rows[one.row][column.index]) is None for one in layout.students)
    return not column.title or (empty and (not numbers or int(lab.split("-")[0]) in numbers))
