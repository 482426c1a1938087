"""The exercises of each lab. Lab ``NN-some-slug`` is declared in ``lab_NN_some_slug.py``."""

import importlib
import pkgutil

from vrlib.course.checks import Exercise


def lab_names() -> list[str]:
    modules = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return [name[4:].replace("_", "-") for name in modules if name.startswith("lab_")]


def exercises_of(lab: str) -> dict[str, Exercise]:
    """The lab's exercises by name, in the order of their declarations."""
    if lab not in lab_names():
        raise ValueError(f"There is no lab {lab!r}. The labs are {', '.join(lab_names())}.")
    module = importlib.import_module(f"{__name__}.lab_{lab.replace('-', '_')}")
    return {item.name: item for item in vars(module).values() if isinstance(item, Exercise)}
