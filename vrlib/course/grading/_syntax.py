"""Leaving out the statements that Python cannot read, so that one of them does not spoil a cell."""

import ast
import dataclasses
import re
from collections.abc import Callable

_STARTS_A_PIECE = re.compile(r"(?!(else|elif|except|finally)\b)[^\s#)\]}]")
_UNFINISHED = re.compile("never closed|triple-quoted|EOF")
_MOST_PIECES = 100  # in one statement: a long string or list that is not indented


@dataclasses.dataclass(frozen=True)
class Unreadable:
    line: int
    error: str
    function: str  # the name that it tries to define with `def`, if any


def readable_part(cell: str, translate: Callable[[str], str]) -> tuple[str, list[Unreadable]]:
    """The cell as Python, with empty lines in place of what is left out, and a list of that.

    ``translate`` turns IPython's syntax into Python.
    """
    try:
        return _as_python(cell, translate), []
    except SyntaxError:
        pieces, python, left_out = _pieces(cell), "", []
    while pieces:
        try:
            count, text = _first_statement(pieces, translate)
        except SyntaxError as error:
            count, text = 1, ""
            left_out.append(_unreadable(python.count("\n") + 1, pieces[0], error))
        python += text + "\n" * ("".join(pieces[:count]).count("\n") - text.count("\n"))
        pieces = pieces[count:]
    return python, left_out


def _as_python(text: str, translate: Callable[[str], str]) -> str:
    try:
        python = translate(text)
        # Some errors, such as a stray `return`, show only when compiling.
        compile(python, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    except (MemoryError, RuntimeError, ValueError) as error:
        raise SyntaxError(f"Python cannot read it ({type(error).__name__})") from None
    return python


def _pieces(source: str) -> list[str]:
    """Split at each line that is not indented, unless it follows a decorator."""
    pieces, decorated = [""], False
    for line in source.split("\n"):
        if _STARTS_A_PIECE.match(line):
            if not decorated:
                pieces.append("")
            decorated = line.startswith("@")
        pieces[-1] += line + "\n"
    return list(filter(None, pieces))


def _first_statement(pieces: list[str], translate: Callable[[str], str]) -> tuple[int, str]:
    """How many pieces it takes, and its Python. Failing that, the first piece's error."""
    errors = []
    for count in range(1, min(len(pieces), _MOST_PIECES) + 1):
        try:
            return count, _as_python("".join(pieces[:count]), translate)
        except SyntaxError as error:
            errors.append(error)
            if not _UNFINISHED.search(error.msg):
                break
    raise errors[0]


def _unreadable(line: int, text: str, error: SyntaxError) -> Unreadable:
    lines = text.rstrip().split("\n")
    offset = min(max(error.lineno or 1, 1), len(lines)) - 1
    message = re.sub(r" \(detected at .*| on line \d+", "", error.msg)  # counted within the piece
    name = re.search(r"^def\s+(\w+)", text, re.MULTILINE)
    description = f"    {lines[offset].strip():.200}\n{type(error).__name__}: {message:.200}"
    return Unreadable(line + offset, description, name[1] if name else "")
