import pytest

from tests.course.grading.downloads import read_scores
from vrlib.course.command import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `vrlib` in a scratch folder with no kernels, and returns its status and its words."""
    monkeypatch.setattr("vrlib.course.grading._command.grade_all", read_scores)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, "".join(capsys.readouterr())

    return run
