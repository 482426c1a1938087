"""`guarded`, which keeps an estimator's checks out of its body."""

import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from vrlib._guards.arguments import check_choice, check_distribution, check_key
from vrlib._guards.runtime import plain_errors

Function = TypeVar("Function", bound=Callable[..., Any])


def _noise_is_common(noise: str) -> bool:
    check_choice("noise", noise, ("common", "independent"))
    return noise == "common"


# Other spellings that callers may use: the argument that each stands for, and how to read it.
_ALIASES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "eta": ("coefficient", lambda value: value),
    "coupled": ("common", bool),
    "noise": ("common", _noise_is_common),
}
# Arguments that mean the same everywhere, so that no guard has to check them.
_STANDARD: dict[str, Callable[[Any], Any]] = {"key": check_key, "dist": check_distribution}


class Call(SimpleNamespace):
    """One call of a guarded function. Its arguments are attributes, which a guard may replace."""

    def run(self) -> Any:
        """Run the function's body on the arguments as they are now."""
        self._bound.arguments.update({name: getattr(self, name) for name in self._bound.arguments})
        return self._body(*self._bound.args, **self._bound.kwargs)

    def spelling(self, name: str) -> str:
        """What the caller called an argument, for a message about it."""
        return self._spellings.get(name, name)


def guarded(guard: Callable[[Call], Any] = Call.run) -> Callable[[Function], Function]:
    """Send every call of a function through ``guard``.

    The guard checks the arguments of its `Call`, and may put them into a standard form. It then
    returns what ``call.run()`` gives, after any checks of that. A body can so take its input to be
    valid. ``key`` and ``dist`` are checked here, and aliases are resolved.
    """

    def decorate(body: Function) -> Function:
        signature = inspect.signature(body)

        @functools.wraps(body)
        def with_guard(*args: Any, **kwargs: Any) -> Any:
            with plain_errors():
                return guard(_bind(body, signature, args, kwargs))

        return cast(Function, with_guard)

    return decorate


def unguarded(function: Function) -> Function:
    """The body alone, for a caller whose own guard has checked the arguments."""
    return inspect.unwrap(function)


def _bind(body: Any, signature: inspect.Signature, args: tuple, kwargs: dict[str, Any]) -> Call:
    spellings = {}
    for alias, (name, read) in _ALIASES.items():
        if alias in kwargs and name in signature.parameters:
            if name in kwargs:
                raise TypeError(f"{alias} is another name for {name}. Give only one of them.")
            kwargs[name], spellings[name] = read(kwargs.pop(alias)), alias
    try:
        bound = signature.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{body.__qualname__}(): {error}.") from None
    bound.apply_defaults()
    given = bound.arguments
    given.update({name: check(given[name]) for name, check in _STANDARD.items() if name in given})
    call = Call(_body=body, _bound=bound, _spellings=spellings)
    vars(call).update(given)
    return call
