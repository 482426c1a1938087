"""Simulated submissions, and running the command on them."""

import csv
import json
import subprocess
import sys
import time
import zipfile
from pathlib import Path

from tests.notebooks import ROOT

# Its answers are plain NumPy, so they are the quickest to check, and they share a helper.
LAB = "09-policy-gradients"
EXERCISES = ["rewards_that_follow", "four_weeks", "play_it_yourself", "gae", "natural_direction"]
VRLIB = str(Path(sys.executable).with_name("vrlib"))


def code_cells(folder="solutions", lab=LAB):
    notebook = json.loads((ROOT / folder / f"{lab}.ipynb").read_bytes())
    return ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]


def notebook(cells, **fields):
    cells = [
        {"cell_type": "code", "source": cell.splitlines(True), "metadata": {}, "outputs": []}
        for cell in cells
    ]
    whole = {"cells": cells, "metadata": {}, "nbformat": 4, "nbformat_minor": 5} | fields
    return json.dumps(whole, indent=1, ensure_ascii=False).encode()


def replaced(cells, old, new):
    assert any(old in cell for cell in cells), old
    return [cell.replace(old, new) for cell in cells]


def starting_with(cells, **lines):
    """Put a line at the top of each of the named functions."""
    for function, line in lines.items():
        (head,) = [row for cell in cells for row in cell.split("\n") if f"def {function}(" in row]
        cells = replaced(cells, head, f"{head}\n    {line}")
    return cells


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def write_zip(path, entries):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries:
            archive.writestr(name, content)
    return path


def vrlib(*arguments, **options):
    return subprocess.run([VRLIB, *map(str, arguments)], capture_output=True, text=True, **options)


def gradebook(out):
    with (out / "gradebook.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def wait_for(condition):
    give_up = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.05)


def points(row):
    return [int(row[exercise]) for exercise in EXERCISES]
