"""The exercise that docs/labs.md adds must work as it is printed there."""

import re

import nbformat

from tests.course.answers import average
from tests.notebooks import ROOT
from vrlib.course.authoring._blank import blank
from vrlib.course.checks._grade import grade
from vrlib.course.exercises import lab_02_antithetics
from vrlib.course.lab import Lab, numpy_rng


def test_a_declaration_and_a_cell_make_an_exercise(monkeypatch, capsys):
    page = (ROOT / "docs/labs.md").read_text(encoding="utf-8")
    declaration, cell = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    module = dict(vars(lab_02_antithetics))
    exec(declaration, module)
    declared = module["mirrored_uniform"]
    monkeypatch.setattr(lab_02_antithetics, "mirrored_uniform", declared, raising=False)

    solution = nbformat.read(ROOT / "solutions/02-antithetics.ipynb", as_version=4)
    solution.cells.append(nbformat.v4.new_code_cell(cell))
    stub = blank(solution, "02-antithetics").cells[-1].source
    for source, result in [(cell, "10 of 10 points"), (stub, "not attempted")]:
        exec(f"import jax\n{source}", {"lab": Lab("02-antithetics")})
        assert f"mirrored_uniform: {result}" in capsys.readouterr().out

    def wrong_mirror(key, f, high, n):
        x = numpy_rng(key).uniform(0, high, n // 2)
        return average((f(x) + f(1 - x)) / 2)

    assert "mirrors only the unit interval" in str(grade(declared, wrong_mirror, 0))
