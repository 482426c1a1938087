"""Simulated downloads from the platforms, and a stand-in for running their notebooks."""

import re

from tests.course.grading.classroom import LAB, notebook, write_zip
from vrlib.course.checks._report import Mark, Report
from vrlib.course.grading._attempts import Class
from vrlib.course.grading._result import GRADED, Rejected, Result
from vrlib.course.grading._settings import Settings
from vrlib.course.grading._submissions import find
from vrlib.course.grading._work import read_work


def worth(score, lab=LAB):
    return notebook([f'lab = Lab("{lab}")', f"score = {score}"])


def read_scores(submissions, settings=None, **_):
    """In place of `grade_all`, for the notebooks from `worth`."""

    def result(one):
        try:
            work = read_work(one.load(), settings and settings.lab)
        except Rejected as refused:
            return Result(one.name, refused.status, refused.lab, refused.reason)
        marks = (Mark("bias", True, int(re.findall(r"\d+", work.cells[-1])[0]), "Fine."),)
        return Result(
            one.name, GRADED, work.lab, reports=(Report("all", 50, "graded", marks=marks),)
        )

    return list(map(result, submissions))


def rows(*paths, lab=None):
    settings = Settings(lab=lab)
    return Class(find(paths, settings), lab).results(lambda files: read_scores(files, settings))


CONFLICT = worth(50).replace(b' "nbformat": 4,', b'<<<<<<< HEAD\n "nbformat": 4,\n>>>>>>> main')
UPLOADS = [  # name, number, day of January, file, content
    ("Student A", 101, 2, "lab_9.ipynb", worth(50)),
    ("Student B", 102, 9, "lab.ipynb", worth(45)),
    ("Student B", 102, 10, "lab-1.ipynb", worth(20)),
    ("Student C", 103, 2, "README.md", b"It will follow."),
    ("学生 D", 104, 2, "实验.ipynb", worth(35)),
    ("Student É", 105, 2, "lab.ipynb", CONFLICT),
]
LAYOUTS = ["canvas", "moodle", "moodle-older", "moodle-flat"]
LAYOUTS += ["blackboard", "brightspace", "brightspace-flat"]


def files(layout, uploads=UPLOADS):
    found = {"index.html": b"<p>Files"} if layout.startswith("brightspace") else {}
    for name, number, day, file, content in uploads:
        squashed, late = "".join(name.lower().split()[::-1]), "_LATE" * (day > 9)
        attempt = f"Lab_9_user_{number}_attempt_2026-01-{day:02}-03-04-05"
        path = {
            "canvas": f"{squashed}{late}_{number}_{day}{number}_{file}",
            "moodle": f"{name}_{number}_assignsubmission_file/{file}",
            "moodle-older": f"{name}_{number}_assignsubmission_file_/{file}",
            "moodle-flat": f"{name}_{number}_assignsubmission_file_{file}",
            "blackboard": f"{attempt}_{file}",
            "brightspace": f"{number}-77 - {name} - Jan {day}, 2026 304 AM/{file}",
            "brightspace-flat": f"{number}-77 - {name} - Jan {day}, 2026 304 AM - {file}",
        }[layout]
        found[path] = content
        if layout == "blackboard":
            found[f"{attempt}.txt"] = f"Name: {name} (user_{number})\r\nAssignment: Lab_9".encode()
    return found


def download(folder, layout, uploads=UPLOADS, name="class.zip"):
    return write_zip(folder / name, files(layout, uploads).items())
