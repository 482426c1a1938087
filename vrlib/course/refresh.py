"""Execute notebooks and store their text outputs: ``python -m vrlib.course.refresh FILE...``."""

import argparse
import json
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

__all__: list[str] = []

_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
_CELL_METADATA = ("mystnb", "tags")


def _refresh(path: Path) -> None:
    """Rewrite a notebook with fresh outputs. If a cell fails, the file stays as it was."""
    notebook = _read(path)
    resources = {"metadata": {"path": str(path.parent)}}
    client = NotebookClient(notebook, kernel_name="python3", resources=resources, timeout=600)
    client.coalesce_streams = True
    client.execute()
    _strip(notebook)
    draft = path.with_name(path.name + ".tmp")
    draft.write_text(nbformat.writes(notebook) + "\n", encoding="utf-8", newline="\n")
    draft.replace(path)


def _read(path: Path) -> nbformat.NotebookNode:
    content = path.read_bytes()
    try:
        # JSON's own detection covers UTF-8, UTF-16 and their byte-order marks.
        return nbformat.reads(content.decode(json.detect_encoding(content)), as_version=4)
    except (ValueError, AssertionError, AttributeError, nbformat.ValidationError) as error:
        raise ValueError(f"not a notebook in UTF-8 or UTF-16 ({error!r:.200})") from None


def _strip(notebook: nbformat.NotebookNode) -> None:
    """Drop images, timings and versions, which would make every diff unreadable."""
    notebook.metadata = nbformat.from_dict(
        {"kernelspec": _KERNEL, "language_info": {"name": "python"}}
    )
    for cell in notebook.cells:
        cell.metadata = {key: cell.metadata[key] for key in _CELL_METADATA if key in cell.metadata}
        for output in cell.get("outputs", []):
            if "data" in output:
                output.data = {k: v for k, v in output.data.items() if not k.startswith("image/")}
                output.metadata = {}


def _main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m vrlib.course.refresh", description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    failed = False
    for path in parser.parse_args(arguments).notebooks:
        try:
            _refresh(path)
        except (CellExecutionError, OSError, ValueError) as error:
            print(f"{path} is unchanged: {error}", file=sys.stderr)
            failed = True
        else:
            print(f"refreshed {path}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(_main())
