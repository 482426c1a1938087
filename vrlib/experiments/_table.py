"""Laying out a small table for a terminal and for a notebook."""

from html import escape

Rows = list[dict[str, str | None]]


def as_text(rows: Rows, notes: list[str]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    header, *body = _grid(rows)
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]

    def line(cells: list[str]) -> str:
        rest = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return "  ".join([cells[0].ljust(widths[0]), *rest])

    rule = ["-" * width for width in widths]
    return "\n".join([*map(line, [header, rule, *body]), *notes])


def as_html(rows: Rows, notes: list[str]) -> str:
    """A plain table, left for the notebook or the site to style."""
    header, *body = ([escape(cell) for cell in cells] for cells in _grid(rows))
    head = "".join(f'<th scope="col">{cell}</th>' for cell in header)
    lines = ['<table class="dataframe vrlib-table">', f"<thead><tr>{head}</tr></thead>", "<tbody>"]
    for name, *cells in body:
        data = "".join(f"<td>{cell}</td>" for cell in cells)
        lines.append(f'<tr><th scope="row">{name}</th>{data}</tr>')
    lines += ["</tbody></table>", f"<p><small>{escape(' '.join(notes))}</small></p>"]
    return "\n".join(lines)


def _grid(rows: Rows) -> list[list[str]]:
    """The header and the cells, without the columns that no row fills."""
    header = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return [header, *([row[name] or "-" for name in header] for row in rows)]
