"""What ``vrlib grade`` does, from the paths that it is given to the files that it writes."""

import collections
import signal
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from vrlib.course.grading._attempts import Class
from vrlib.course.grading._batch import default_jobs, grade_all
from vrlib.course.grading._gradebook import write_gradebook
from vrlib.course.grading._pages import write_pages
from vrlib.course.grading._replies import write_replies
from vrlib.course.grading._result import GRADER_ERROR, WAITING, Result
from vrlib.course.grading._roster import Roster
from vrlib.course.grading._settings import Settings
from vrlib.course.grading._store import Store
from vrlib.course.grading._submissions import find


def grade_class(
    paths: Sequence[Path],
    out: Path,
    settings: Settings,
    jobs: int | None,
    roster_path: Path | None,
    column: str | None,
) -> int:
    """Returns the exit status. Whatever can be refused is refused before any grading."""
    _check_out(out, paths)
    if column and not roster_path:
        raise ValueError("--column names a column of the roster, so it needs --roster.")
    files = find(paths, settings, skip=[out, *filter(None, [roster_path])])
    if not files:
        raise ValueError(f"There are no files in {', '.join(map(str, paths))}.")
    group = Class(files, settings.lab)
    roster = Roster(roster_path, group.students, group.lab, column) if roster_path else None
    store, jobs = Store(out / ".finished", settings), jobs or default_jobs(settings)

    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        results = group.results(partial(grade_all, settings=settings, store=store, jobs=jobs))
    finally:
        signal.signal(signal.SIGTERM, previous)

    on_the_roster = []
    if roster:
        results = list(map(roster.named, results))
        on_the_roster = roster.write(results, out / "roster-marked.csv")
    news = write_gradebook(results, out / "gradebook.csv") + write_replies(results, out)
    write_pages(results, out, settings.seed, on_the_roster)
    statuses = collections.Counter(result.status for result in results)
    print(", ".join(f"{count} {status}" for status, count in statuses.most_common()) + ".")
    print(f"Wrote the gradebook, summary.html and feedback/ in {out}, with seed {settings.seed}.")
    for line in news + on_the_roster:
        print(line)
    return _exit_status(results)


def _check_out(out: Path, paths: Sequence[Path]) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is not a folder. Choose another --out.")
    names = (
        "feedback",
        "gradebook.csv",
        "summary.html",
        "feedback-canvas.zip",
        "feedback-moodle.zip",
    )
    ours = [out.resolve() / name for name in names]
    for path in map(Path.resolve, paths):
        if path == out.resolve() or any(map(path.is_relative_to, ours)):
            raise ValueError(f"The results would be mixed with {path}. Choose another --out.")


def _exit_status(results: Sequence[Result]) -> int:
    if any(result.status == WAITING for result in results):
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    reasons = {result.reason for result in results if result.status == GRADER_ERROR}
    for reason in reasons:
        print(f"vrlib: {reason}", file=sys.stderr)
    return int(bool(reasons))
