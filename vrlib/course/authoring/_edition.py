"""The files that let someone install `vrlib` without the repository, which holds the answers."""

import importlib.metadata
import json
import re
from pathlib import Path

import vrlib

_PACKAGE = Path(vrlib.__file__).parent
TEMPLATES = _PACKAGE / "course/templates"
_PROJECT = """\
[build-system]
requires = ["setuptools>=77"]
build-backend = "setuptools.build_meta"

[project]
name = "vrlib"
version = "{version}"
requires-python = ">=3.11"
dependencies = {dependencies}

[project.scripts]
vrlib = "vrlib.course.command:main"

[tool.setuptools.packages.find]
include = ["vrlib*"]

[tool.setuptools.package-data]
"vrlib.course" = ["templates/*"]
"""


def shipped(name: str) -> Path:
    """A file from the root of the repository. setup.py copies these into a wheel."""
    for root in (_PACKAGE / "course/_shipped", _PACKAGE.parent):
        if (root / "requirements.txt").exists() and (root / "labs").is_dir():
            return root / name
    raise ValueError(
        "This copy of vrlib came from a handout, and has no labs of its own. Install it from the "
        "course's repository."
    )


def installable(*more_requirements: str) -> dict[str, bytes]:
    """By their paths: the library's source, and a requirements.txt with the course's versions."""
    sources = [*_PACKAGE.rglob("*.py"), *(path for path in TEMPLATES.iterdir() if path.is_file())]
    files = {
        f"package/vrlib/{path.relative_to(_PACKAGE).as_posix()}": path.read_bytes()
        for path in sorted(sources)
    }
    needs = [
        requirement.split(";")[0].strip()
        for requirement in importlib.metadata.requires("vrlib") or []
        if "extra" not in requirement or re.search("extra == .course.", requirement)
    ]
    pins = re.findall(r"^[\w.-]+==.*", shipped("requirements.txt").read_text("utf-8"), re.MULTILINE)
    texts = {
        "package/pyproject.toml": _PROJECT.format(
            version=vrlib.__version__, dependencies=json.dumps(needs)
        ),
        "package/constraints.txt": "\n".join([*pins, ""]),
        "requirements.txt": "\n".join(
            ["-c package/constraints.txt", "./package", *more_requirements, ""]
        ),
    }
    files["package/LICENSE"] = shipped("LICENSE").read_bytes()
    return files | {name: text.encode() for name, text in texts.items()}
