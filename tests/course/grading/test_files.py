"""Finding and reading what students hand in."""

import codecs
import io
import json
import os
import unicodedata
import zipfile

import pytest

from tests.course.grading.classroom import LAB, code_cells, notebook, replaced, write, write_zip
from tests.notebooks import LABS, SOLUTIONS
from vrlib.course.grading._result import Rejected
from vrlib.course.grading._settings import Settings
from vrlib.course.grading._submissions import find
from vrlib.course.grading._work import Work, read_work

CELLS = [*code_cells(), "# Zoë's own cell"]
CLEAN = notebook(CELLS)
TEXT = CLEAN.decode()

SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN,
    "CRLF": TEXT.replace("\n", "\r\n").replace('\\n"', '\\r\\n"').encode(),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "another kernel": notebook(CELLS, metadata={"kernelspec": {"name": "conda-env-course-py"}}),
    "metadata of another kind": notebook(CELLS, metadata={"vrlib": [1]}),
    "bare cells": json.dumps(
        {"cells": [{"cell_type": "code", "source": c} for c in CELLS]}
    ).encode(),
    **{f"nbformat 4.{minor}": notebook(CELLS, nbformat_minor=minor) for minor in range(6)},
}


@pytest.mark.parametrize("name", SAME)
def test_a_notebook_saved_another_way_reads_the_same(name):
    assert read_work(SAME[name], None) == Work(LAB, tuple(CELLS))


def test_a_legacy_code_page_loses_only_the_accents():
    assert read_work(TEXT.encode("cp1252", "replace"), None).cells[:4] == tuple(CELLS[:4])


@pytest.mark.parametrize(
    "path", LABS + SOLUTIONS, ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_lab_is_known_by_its_functions_alone(path):
    cells = code_cells(path.parent.name, path.stem)
    mislabelled = replaced(cells, f'Lab("{path.stem}"', 'Lab("01-monte-carlo"')
    for content in (path.read_bytes(), notebook(cells[1:]), notebook(mislabelled)):
        assert read_work(content, None).lab == path.stem


def test_code_from_an_earlier_lab_does_not_change_the_lab():
    lab, pasted = "02-antithetics", code_cells(lab="01-monte-carlo")
    cells = code_cells(lab=lab)
    assert read_work(notebook(cells + pasted), None).lab == lab
    assert read_work(notebook(pasted[1:] + cells), None).lab == lab
    assert read_work(notebook(pasted + cells), lab).lab == lab


@pytest.mark.parametrize(
    "content, status",
    [
        (b"", "empty"),
        (codecs.BOM_UTF8 + b" \r\n", "empty"),
        (notebook([" "]), "empty"),
        (b"%PDF-1.7 \xff\xfe", "not a notebook"),
        ("\n".join(CELLS).encode(), "not a notebook"),
        (b'{"worksheets": []}', "not a notebook"),
        (CLEAN.replace(b'"cells": [', b'"cells": [\n<<<<<<< HEAD'), "not a notebook"),
        (b'{"cells": ' + b"[" * 100_000, "not a notebook"),
        (notebook(["print(1)"]), "unknown lab"),
        (CLEAN.replace(LAB.encode(), b"99-magic"), "unknown lab"),
        (CLEAN.replace(b"format=1", b"format=2"), "newer format"),
        (notebook(CELLS, metadata={"vrlib": {"lab": LAB, "format": 2}}), "newer format"),
        (LABS[0].read_bytes(), "wrong lab"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_its_status(content, status):
    with pytest.raises(Rejected) as refusal:
        read_work(content, LAB)
    assert refusal.value.status == status


def test_conflict_markers_are_named_unless_a_cell_only_mentions_them():
    conflict = b"<<<<<<< HEAD\r\n" + CLEAN + b"\r\n=======\r\n" + CLEAN + b"\r\n>>>>>>> main"
    with pytest.raises(Rejected, match=r"git conflict markers .* at line 1\."):
        read_work(conflict, None)
    assert read_work(notebook([*CELLS, "<<<<<<< HEAD\n>>>>>>> main"]), None).lab == LAB


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_cut_anywhere_is_truncated(encoding):
    whole = notebook(["é = 1\n"], count=None, done=False).decode().encode(encoding)
    for length in range(4, len(whole)):
        with pytest.raises(Rejected) as refusal:
            read_work(whole[:length], None)
        assert refusal.value.status == "truncated", whole[:length]


def found(*paths, skip=(), **limits):
    def content(submission):
        try:
            return submission.load()
        except Rejected as refusal:
            return refusal.status

    return [(one.name, content(one)) for one in find(paths, Settings(**limits), skip)]


def zipped(*entries):
    return write_zip(io.BytesIO(), entries).getvalue()


EXPORT = {
    "Ada_12_assignsubmission_file/lab.ipynb": b"a",
    "Ada_12_assignsubmission_file/.ipynb_checkpoints/lab-checkpoint.ipynb": b"old",
    "__MACOSX/._b.ipynb": b"fork",
    "._b.ipynb": b"fork",
    ".DS_Store": b"view",
    "b.pdf": b"b",
    "c.zip": zipped(("mine/lab.ipynb", b"c"), ("mine/package/LICENSE", b"")),
    unicodedata.normalize("NFD", "Zoë Müller (1).ipynb"): b"z",
}


def test_a_folder_and_its_zip_hold_the_same_submissions(tmp_path):
    expected = [
        ("Ada_12_assignsubmission_file/lab.ipynb", b"a"),
        ("b.pdf", b"b"),
        ("c.zip/mine/lab.ipynb", b"c"),
        ("Zoë Müller (1).ipynb", b"z"),
    ]
    assert found(write(tmp_path / "class", EXPORT)) == expected
    assert found(write_zip(tmp_path / "class.ZIP", EXPORT.items())) == expected
    (tmp_path / "downloads").mkdir()
    write_zip(tmp_path / "downloads/all.zip", EXPORT.items())
    assert found(tmp_path / "downloads") == [(f"all.zip/{name}", text) for name, text in expected]


def test_no_file_is_lost_among_archives(tmp_path):
    bob = zipped(("lab.ipynb", b"b"))
    section = zipped(("ann.ipynb", b"a"), ("bob.zip", bob), ("di.pdf", b"d"))
    write(tmp_path, {"class.zip": zipped(("one.zip", section)), "bob.zip": bob, "cy.zip": bob})
    assert [content for _, content in found(tmp_path / "class.zip")] == [b"a", b"b", b"d"]
    names = [name for name, _ in found(tmp_path / "bob.zip", tmp_path / "cy.zip")]
    assert names == ["bob.zip/lab.ipynb", "cy.zip/lab.ipynb"]


def test_a_name_in_utf8_that_is_not_marked_so(tmp_path):
    content = zipped(("Zo--.ipynb", b"z")).replace(b"Zo--", "Zoë".encode())
    assert found(write(tmp_path, {"a.zip": content}) / "a.zip") == [("Zoë.ipynb", b"z")]


def test_files_are_named_from_their_common_folder_and_counted_once(tmp_path):
    write(tmp_path, {"a/lab.ipynb": b"a", "b/lab.ipynb": b"b", "out/gradebook.csv": b""})
    a, b = tmp_path / "a/lab.ipynb", tmp_path / "b/lab.ipynb"
    (tmp_path / "a/loop").symlink_to(tmp_path)
    expected = [("a/lab.ipynb", b"a"), ("b/lab.ipynb", b"b")]
    assert found(a, b, a) == found(tmp_path, a, skip=[tmp_path / "out"]) == expected
    assert found(a) == [("lab.ipynb", b"a")]


def test_what_cannot_be_read_still_gets_a_status(tmp_path):
    good = zipped(("lab.ipynb", CLEAN))
    locked = bytearray(good)
    locked[good.rindex(b"PK\x01\x02") + 8] |= 1
    files = {
        "cut.zip": good[:-30],
        "flipped.zip": good[:100] + bytes(20) + good[120:],
        "hollow.zip": zipped(),
        "locked.zip": bytes(locked),
        "nothing.zip": b"",
    }
    write(tmp_path, files)
    (tmp_path / "link.ipynb").symlink_to("gone")
    os.mkfifo(tmp_path / "pipe.ipynb")
    statuses = {name.split(".")[0]: status for name, status in found(tmp_path)}
    unreadable = dict.fromkeys(["cut", "flipped", "link", "locked", "pipe"], "unreadable")
    assert statuses == unreadable | {"hollow": "empty", "nothing": "empty"}


def test_the_limits_on_size(tmp_path):
    files = {"big.ipynb": bytes(2**20 + 1), "fits.ipynb": bytes(2**20)}
    expected = [("big.ipynb", "too large"), ("fits.ipynb", bytes(2**20))]
    archive = write_zip(tmp_path / "a.zip", files.items())
    assert found(write(tmp_path / "a", files), file_limit=1) == expected
    assert found(archive, file_limit=1) == expected
    assert archive.stat().st_size < 2**20 and len(zipfile.ZipFile(archive).namelist()) == 2
    assert found(archive, archive_limit=1) == [("a.zip", "too large")]
