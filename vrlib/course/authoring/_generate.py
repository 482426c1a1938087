"""Write each lab from its solution: ``python -m vrlib.course.generate solutions/*.ipynb``."""

import argparse
import sys
from pathlib import Path

from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode

from vrlib.course import _notebook
from vrlib.course._files import back_up
from vrlib.course.authoring._blank import blank, fingerprint


def _generate(lab: NotebookNode, path: Path, force: bool) -> str:
    precious = _holds_work(path, lab)
    if precious and not force:
        raise ValueError(
            f"{path} has been edited, so it is left alone. Move it, or add --force to keep a copy "
            "and replace it."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    _notebook.execute(lab, path.parent)
    if precious:
        backup = back_up(path)
    elif _holds_work(path, lab):
        raise ValueError(f"{path} was edited just now, so it is left alone.")
    _notebook.write(lab, path)
    return f"wrote {path}" + (f", and kept the edited file as {backup}" if precious else "")


def _holds_work(path: Path, lab: NotebookNode) -> bool:
    """Whether the file differs both from the new lab and from what was last generated."""
    if not path.exists():
        return False
    try:
        old = _notebook.read(path)
        recorded = old.metadata.get("vrlib", {}).get("fingerprint")
    except (ValueError, AttributeError):  # a damaged file may still hold work
        return True
    return fingerprint(old) not in (recorded, fingerprint(lab))


def _compare(lab: NotebookNode, path: Path) -> str:
    try:
        stored = _notebook.read(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {error}. Run `make generate-labs`.") from None
    if (
        fingerprint(stored) != fingerprint(lab)
        or stored.metadata.get("vrlib") != lab.metadata.vrlib
    ):
        raise ValueError(f"{path} differs from its solution. Run `make generate-labs`.")
    return f"{path} matches its solution"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m vrlib.course.generate", description=__doc__)
    parser.add_argument("solutions", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=Path("labs"), help="default: labs")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true", help="write nothing; fail if a lab differs")
    mode.add_argument("--force", action="store_true", help="replace edited labs, keeping a copy")
    options, failed = parser.parse_args(arguments), False
    for source in options.solutions:
        target = options.out / source.name
        try:
            if target.resolve() == source.resolve():
                raise ValueError("the lab would replace its own solution. Choose another --out.")
            lab = blank(_notebook.read(source), source.stem)
            print(_compare(lab, target) if options.check else _generate(lab, target, options.force))
        except (CellExecutionError, OSError, ValueError) as error:
            print(f"{source}: {error}", file=sys.stderr)
            failed = True
    return int(failed)
