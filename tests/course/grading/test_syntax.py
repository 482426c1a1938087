"""A statement that cannot be read does not spoil its cell."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from IPython.core.inputtransformer2 import TransformerManager

from vrlib.course.grading._syntax import readable_part

RIGHT = "def triple(x):\n    return 3 * x"


def read(cell):
    return readable_part(cell, TransformerManager().transform_cell)


SPOILT = {
    "a syntax error": "def other(:\n    pass\n" + RIGHT,
    "an open bracket": "a = (1,\n" + RIGHT,
    "an open string": 'def other():\n    """Oh\n' + RIGHT,
    "a stray return": "return 4\n" + RIGHT,
    "text that is not indented": 'def triple(x):\n    """a\nb c"""\n    return 3 * x\noh no',
    "a null byte": "a = '\0'\n" + RIGHT,
    "endless brackets": "a = " + "(" * 5000 + "\n" + RIGHT,
    "a decorator": "@staticmethod\ndef other(:\n    pass\n" + RIGHT,
}


@pytest.mark.parametrize("name", SPOILT)
def test_the_rest_of_the_cell_still_runs_on_its_own_lines(name):
    (python, left_out), names = read(SPOILT[name]), {}
    exec(python, names)
    assert names["triple"](2) == 6 and len(left_out) == 1
    first_line = names["triple"].__code__.co_firstlineno
    assert SPOILT[name].split("\n")[first_line - 1] == "def triple(x):"


def test_what_is_left_out_is_named():
    (one,) = read("a = 1\n\n" + RIGHT + " +")[1]
    assert (one.line, one.function) == (4, "triple") and "return 3 * x +" in one.error


@given(st.text(alphabet="de f():\n\t%!@\"'\\#=x", max_size=40))
def test_any_text_leaves_python(junk):
    python, _ = read(f"{RIGHT}\nx = 1\n{junk}")
    compile(python, "", "exec")
    assert python.startswith(RIGHT)
