"""From a platform's download to a row for each student, and back to its feedback upload."""

import io
import zipfile

import nbformat
import pytest

from tests.course.grading.classroom import LAB, gradebook, write, write_zip
from tests.course.grading.downloads import LAYOUTS, UPLOADS, download, files, rows, worth

OTHER_LAB = "02-antithetics"


def scores(results):
    return [row.score if row.reports else row.status for row in results]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_student_has_one_row(tmp_path, layout):
    found = rows(download(tmp_path, layout))
    a, b, c, d, e = sorted(found, key=lambda row: row.student.id)
    assert scores([a, b, c, d, e]) == [50, 20, "not a notebook", 35, "not a notebook"]
    assert d.student.name == ("d学生" if layout == "canvas" else "学生 D")
    assert d.student.id == ("user_104" if layout == "blackboard" else "104")
    assert "Earlier, and not marked: lab.ipynb" in b.reason
    assert b.reason.startswith("LATE") == (layout == "canvas") and not a.reason
    assert "only README.md" in c.reason and "git conflict markers" in e.reason

    unpacked = write(tmp_path / "downloads/week 9", files(layout))
    nested = write_zip(tmp_path / "all.zip", [("a.zip", (tmp_path / "class.zip").read_bytes())])
    assert rows(unpacked.parent) == rows(*unpacked.iterdir()) == rows(nested) == found


@pytest.mark.parametrize("layout", LAYOUTS)
def test_late_work_changes_nobody_elses_row(tmp_path, layout):
    on_time = download(tmp_path, layout, [one for one in UPLOADS if one[2] < 10])
    late = download(tmp_path, layout, [UPLOADS[2]], "late.zip")
    before, after = rows(on_time), rows(on_time, late)
    changed = [(old, new) for old, new in zip(before, after, strict=True) if old != new]
    assert [scores(pair) for pair in changed] == [[45, 20]]
    assert rows(late, on_time) == after == rows(on_time, download(tmp_path, layout, name="all.zip"))


def test_late_work_changes_no_name_in_a_plain_zip(tmp_path):
    first = write_zip(tmp_path / "class.zip", [("a.ipynb", worth(1)), ("b.ipynb", worth(2))])
    late = write_zip(tmp_path / "late.zip", [("a.ipynb", worth(3)), ("c.ipynb", worth(4))])
    loose = write(tmp_path, {"mail/d.ipynb": worth(5)}) / "mail/d.ipynb"
    names = ["a.ipynb", "b.ipynb", "d.ipynb", "late.zip/a.ipynb", "late.zip/c.ipynb"]
    assert [row.name for row in rows(first, late, loose)] == names
    assert rows(first, late, loose)[:2] == rows(first)


@pytest.mark.parametrize(
    "names",
    [
        ["lab_2_2026_ann.ipynb", "lab_2_2026_bob.ipynb"],
        ["ann_2_1001_lab.ipynb", "bob_2_1002_lab.ipynb"],
        [f"lab_2_100{i}_final.ipynb" for i in range(4)],
        ["ann_20_1001_lab.ipynb", "bob.ipynb", "cy.ipynb"],
        ["ann.ipynb", "bob.ipynb"],
    ],
)
def test_names_that_only_look_like_canvass_keep_a_row_each(tmp_path, names):
    found = rows(write_zip(tmp_path / "class_9_2026_all.zip", [(one, worth(1)) for one in names]))
    assert [(row.name, row.student) for row in found] == [(name, None) for name in names]


@pytest.mark.parametrize(
    "names, ids",
    [
        (["ann_401_9001_a.ipynb", "bob_402_9001_a.ipynb"], ["401", "402"]),  # a group's one file
        ([f"ann_LATE_401_900{i}_{i}.ipynb" for i in range(4)], ["401"]),
        (["ann_401_9001_a.ipynb", "Émile_402_9002_a.ipynb"], ["401", "402"]),
        (["team_1_401_9001_a.ipynb", "team_2_LATE_402_9002_a.ipynb"], ["401", "402"]),
        (["ann_401_9001_20261234_9_a.ipynb", "van_bob_7_9002_a.ipynb"], ["401", "7"]),
    ],
)
def test_canvass_less_usual_names(tmp_path, names, ids):
    assert [row.student.id for row in rows(write(tmp_path, dict.fromkeys(names, worth(1))))] == ids


def zipped(**files):
    return write_zip(
        io.BytesIO(), [(f"{name}.ipynb", text) for name, text in files.items()]
    ).getvalue()


@pytest.mark.parametrize(
    "attempts, score, words",
    [
        ([(1, "a.ipynb", worth(9)), (2, "a.ipynb", worth(3))], 3, "Earlier, and not marked"),
        ([(1, "a.ipynb", worth(9)), (2, "a.pdf", b"%PDF")], 9, "later attempt has no notebook"),
        ([(1, "a.ipynb", worth(9)), (2, "a.ipynb", worth(3)[:50])], "truncated", "Earlier"),
        ([(1, "a.ipynb", worth(9)), (2, "b.ipynb", worth(3, OTHER_LAB))], 9, "later attempt"),
        ([(1, "a.ipynb", worth(3)), (1, "b.ipynb", worth(9))], 9, "the best counts"),
        ([(1, "a.ipynb", worth(9)), (1, "a (2).ipynb", worth(3))], 3, "Earlier"),
        ([(1, "a.ipynb", worth(9)), (1, "a.pdf", b"%PDF")], 9, "Not marked: a.pdf"),
        ([(1, "all.zip", zipped(a=worth(9), b=worth(3, OTHER_LAB)))], 9, "all.zip/b.ipynb"),
    ],
)
@pytest.mark.parametrize("layout", ["blackboard", "brightspace"])
def test_which_file_counts(tmp_path, layout, attempts, score, words):
    uploads = [UPLOADS[0], *(("Student B", 102, *attempt) for attempt in attempts)]
    for lab in (None, LAB):
        _, row = rows(download(tmp_path, layout, uploads), lab=lab)
        assert scores([row]) == [score] and words in row.reason


@pytest.mark.parametrize(
    "earlier, later",
    [
        ("Sep 24, 2024 926 AM", "Sep 24, 2024 1026 AM"),
        ("Sep 24, 2024 1259 AM", "Sep 24, 2024 100 AM"),
        ("Sep 24, 2024 1159 AM", "Sep 24, 2024 1200\u202fPM"),
        ("Sep 30, 2024 926 PM", "Oct 1, 2024 926 AM"),
        ("31 December, 2024 2126", "1 January, 2025 0926"),
        ("2024-09-30 2126", "2024-10-01 0926"),
    ],
)
def test_brightspaces_dates(tmp_path, earlier, later):
    names = {f"1-2 - Ann Lee - Ray - {earlier}": 9, f"1-2 - Ann Lee - Ray - {later}": 3}
    (row,) = rows(
        write(tmp_path, {f"{name}/a - 2024.ipynb": worth(n) for name, n in names.items()})
    )
    assert (row.student.name, row.score) == ("Ann Lee - Ray", 3)


def test_moodles_files_are_ordered_by_their_times(tmp_path):
    entries = [
        (zipfile.ZipInfo(f"A_1_assignsubmission_file/{name}.ipynb", (2026, 1, day, 0, 0, 0)), text)
        for name, day, text in [("final", 2, worth(9)), ("corrected", 3, worth(3))]
    ]
    assert scores(rows(write_zip(tmp_path / "a.zip", entries))) == [3]


def test_an_answer_typed_into_the_platform_has_a_row(tmp_path):
    receipt = {"Lab_ann_attempt_2026-01-02-03-04-05.txt": b"Name: Ann Lee (ann)\n"}
    (row,) = rows(write(tmp_path / "blackboard", receipt))
    assert (row.student.name, row.reason) == ("Ann Lee", "No file was handed in.")
    (row,) = rows(write(tmp_path / "canvas", {"leeann_7_text.html": b"<p>"}))
    assert (row.student.id, row.status, row.reply_prefix) == ("7", "not a notebook", "")


def test_usernames_with_underscores_need_no_receipts(tmp_path):
    unpacked = {name: text for name, text in files("blackboard").items() if ".txt" not in name}
    unpacked["Lab_9_other_101_attempt_2026-01-02-03-04-05_a.ipynb"] = worth(1)
    ids = [row.student.id for row in rows(write(tmp_path, unpacked))]
    assert ids == ["other_101", *(f"user_{number}" for number in range(101, 106))]


def test_the_new_columns_come_last(tmp_path, command):
    assert command("grade", download(tmp_path, "moodle"), "--out", "out")[0] == 0
    assert list(gradebook(tmp_path / "out")[0].items())[-3:] == [
        ("notes", ""),
        ("student", "Student A"),
        ("student_id", "101"),
    ]
    assert "35 of 50" in (tmp_path / "out/feedback/学生_D_104.html").read_text()


@pytest.mark.parametrize("layout", ["moodle", "moodle-older", "moodle-flat"])
def test_moodles_feedback_keeps_the_downloads_prefixes(tmp_path, command, layout):
    command("grade", download(tmp_path, layout), "--out", "out")
    pages = [(*upload[:3], "feedback.html", b"") for upload in UPLOADS]
    with zipfile.ZipFile(tmp_path / "out/feedback-moodle.zip") as archive:
        assert sorted(archive.namelist()) == sorted(files(layout, pages))
        assert b"20 of 50" in archive.read(*files(layout, [pages[1]]))


def test_canvass_feedback_has_both_numbers_and_opens_as_the_upload_did(tmp_path, command):
    uploads = [*UPLOADS[1:4], ("Student F", 106, 2, "all.zip", zipped(a=worth(7)))]
    command("grade", download(tmp_path, "canvas", uploads), "--out", "out")
    with zipfile.ZipFile(tmp_path / "out/feedback-canvas.zip") as archive:
        b, c, f = map(archive.read, archive.namelist())
        assert archive.namelist() == [
            "bstudent_LATE_102_10102_feedback.ipynb",
            "cstudent_103_2103_feedback.txt",
            "fstudent_106_2106_feedback.zip",
        ]
    assert "    Lab 09-policy-gradients: 20 of 50" in nbformat.reads(b.decode(), 4).cells[0].source
    assert b"only README.md" in c
    assert b"7 of 50" in zipfile.ZipFile(io.BytesIO(f)).read("feedback.html")
