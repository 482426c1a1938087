"""A finished lab in format 1, byte for byte as commit 3c3aa98 saved it."""

import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.course.grading.classroom import gradebook
from vrlib.course.command import main

SAVED = Path(__file__).parent / "released/11-rebar.ipynb.json"


@pytest.fixture
def saved(tmp_path):
    return shutil.copy(SAVED, tmp_path / "11-rebar.ipynb")


def test_it_still_runs_to_full_marks(saved):
    notebook = NotebookClient(nbformat.read(saved, as_version=4)).execute()
    assert "".join(output.text for output in notebook.cells[-1].outputs).endswith("50 of 50\n")


def test_it_is_still_graded_at_full_marks(saved, tmp_path):
    assert main(["grade", str(saved), "--out", str(tmp_path / "out")]) == 0
    (row,) = gradebook(tmp_path / "out")
    assert (row["status"], row["score"]) == ("graded", "50")
