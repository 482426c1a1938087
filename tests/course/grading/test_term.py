"""Combining the gradebooks of a simulated term."""

import pytest

from tests.course.grading.classroom import LAB, table, write
from tests.course.grading.downloads import download, worth

FIRST = "01-monte-carlo"


@pytest.fixture
def term(tmp_path, command):
    def run(layout, *weeks):
        for lab, week in zip([FIRST, LAB], weeks, strict=False):
            uploads = [(name, n, 2, "a.ipynb", worth(score, lab)) for name, n, score in week]
            assert command("grade", download(tmp_path, layout, uploads), "--out", lab)[0] == 0
        return combined(FIRST, LAB)

    def combined(*paths):
        assert command("combine", *paths)[0] == 0
        return table(tmp_path / "term.csv")

    run.combined = combined
    return run


@pytest.mark.parametrize("layout", ["canvas", "moodle", "blackboard", "brightspace"])
def test_a_row_for_each_student_even_of_one_name(term, layout):
    header, *rows = term(
        layout, [("A", 1, 10), ("A", 2, 20), ("B", 3, 5)], [("A", 2, 1), ("C", 4, 0)]
    )
    assert header == ["student", "student_id", FIRST, LAB, "total", "max_total", "notes"]
    assert [row[2:6] for row in rows] == [
        ["10", "", "10", "100"],
        ["20", "1", "21", "100"],
        ["5", "", "5", "100"],
        ["", "0", "0", "100"],
    ]


def test_moodle_numbers_a_student_afresh_in_each_assignment(term):
    _, *rows = term(
        "moodle", [("A", 1, 10), ("A", 2, 20), ("B", 3, 5)], [("A", 12, 1), ("B", 13, 2)]
    )
    assert [row[4] for row in rows] == ["10", "1", "20", "7"]
    assert (
        all("share this name" in row[-1] for row in rows[:3]) and rows[3][-1] == "Matched by name."
    )


HEADER = "submission,lab,status,score,max_score,notes"


def test_addresses_tell_moodles_namesakes_apart(term, tmp_path):
    lines = [
        f"A_{n}_assignsubmission_file/a.ipynb,{lab},graded,{n},50,,A,{n},{email}@example.org"
        for n, lab, email in [(1, FIRST, "x"), (2, FIRST, "y"), (13, LAB, "y"), (14, LAB, "x")]
    ]
    write(tmp_path, {"a.csv": "\n".join([f"{HEADER},student,student_id,email", *lines]).encode()})
    assert sorted(row[2:5] for row in term.combined("a.csv")[1:]) == [
        ["x@example.org", "1", "14"],
        ["y@example.org", "2", "13"],
    ]


def test_a_row_added_by_hand_counts_and_a_match_by_name_is_noted(term, tmp_path):
    lines = [
        f"{HEADER},student,student_id,email",
        f"A_1_assignsubmission_file/a.ipynb,{FIRST},graded,1,50,,A,1,x@example.org",
        f",{LAB},,2,,by email,A,12,",
    ]
    write(tmp_path, {"a.csv": "\n".join(lines).encode()})
    (row,) = term.combined("a.csv")[1:]
    assert (row[3:6], row[-1]) == (["1", "2", "3"], "Matched by name.")


def test_gradebooks_of_the_first_release_and_from_excel(term, tmp_path):
    old = f"""{HEADER}
Zoë_1_assignsubmission_file/lab1.ipynb,{FIRST},graded,30,40,
Bo_2_assignsubmission_file/lab1.ipynb,{FIRST},graded,0,40,
Bo_2_assignsubmission_file/lab1-1.ipynb,{FIRST},graded,40,40,
cy/lab1.pdf,,not a notebook,,,Why.
"""
    edited = f"""{HEADER.replace(",", ";")}
Zoë_1_assignsubmission_file/lab9.ipynb;{LAB};graded;37,5;50;
cy/lab9.ipynb;{LAB};graded;8,0E+00;50;
;;;45,5;;
"""
    write(tmp_path, {"a.csv": old.encode("utf-8-sig"), "b.csv": edited.encode("cp1252")})
    assert term.combined("a.csv", "b.csv", "a.csv")[1:] == [
        [
            "Bo",
            "2",
            "",
            "",
            "",
            "90",
            f"{FIRST}: the gradebooks have 0 and 40, so there is no total.",
        ],
        ["cy", "", "", "8", "8", "90", f"{FIRST}: not a notebook."],
        ["Zoë", "1", "30", "37.5", "67.5", "90", ""],
    ]


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["missing.csv"], "cannot be read"),
        (["other.csv"], "has no column submission"),
        (["week"], "gradebook-2.csv and gradebook.csv"),
        (["week/gradebook.csv", "--out", "week/gradebook.csv"], "Choose another --out"),
    ],
)
def test_bad_input_is_refused(tmp_path, command, arguments, words):
    books = dict.fromkeys(["week/gradebook.csv", "week/gradebook-2.csv"], HEADER.encode())
    write(tmp_path, books | {"other.csv": b"a,b\n1,2"})
    status, said = command("combine", *arguments)
    assert status == 2 and words in said and not (tmp_path / "term.csv").exists()
