"""The student edition: blank labs, the library that checks them, and how to start."""

from collections.abc import Sequence
from pathlib import Path

from vrlib.course import _notebook
from vrlib.course._files import replace
from vrlib.course.authoring._blank import fingerprint
from vrlib.course.authoring._edition import TEMPLATES, installable, shipped


def write_handout(folder: Path, labs: Sequence[str]) -> None:
    """Adds to a folder, but never changes a file that is already there."""
    files = {f"labs/{lab}.ipynb": _blank_lab(lab) for lab in labs} | installable("jupyterlab")
    if not (folder / "README.md").exists():  # an instructor may have added to it
        files["README.md"] = (TEMPLATES / "handout.md").read_bytes()
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content:
            raise ValueError(
                f"{folder / name} exists and is different, so nothing was written. Choose a new "
                "folder."
            )
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        replace(folder / name, content)


def _blank_lab(lab: str) -> bytes:
    path = shipped(f"labs/{lab}.ipynb")
    try:
        notebook = _notebook.read(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot read {path}: {error}. Run `make generate-labs`.") from None
    if fingerprint(notebook) != notebook.metadata.get("vrlib", {}).get("fingerprint"):
        raise ValueError(
            f"{path} has been edited, and may hold answers. `make generate-labs FLAGS=--force` "
            "keeps a copy and restores it."
        )
    for cell in notebook.cells:  # someone may have run an answer, and then undone it
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    _notebook.strip(notebook)
    return _notebook.as_bytes(notebook)
