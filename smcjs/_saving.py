"""Pickles that outlive any move of the code.

A pickle of ours names one function, `smcjs._restore`, and holds the exported name of a class, a
format version and plain values: numbers, text, containers, arrays and frames. That is a stored
format. A change in what any `_state` or `saved` gives needs a new VERSION, and a step in
`_migration` from the old one.
"""

import pickle
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Self

VERSION = 1
State = dict[str, Any]


class Saved:
    """An exported class that pickles as plain values."""

    def _state(self) -> State:
        return dict(vars(self))

    def _set_state(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)

    def __reduce__(self) -> tuple[Any, ...]:
        ours = type(self).__module__.startswith("smcjs.")  # and not the user's subclass
        return restore, (type(self).__name__ if ours else type(self), VERSION, self._state())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other


def restore(kind: str | type[Saved], version: int, state: Mapping[str, Any]) -> Any:
    """Make the object that a pickle describes."""
    if version != VERSION:
        raise ValueError(
            f"This was saved in smcjs format {version}, and this version reads format {VERSION}. "
            "Upgrade smcjs."
        )
    made = object.__new__(getattr(import_module("smcjs"), kind) if isinstance(kind, str) else kind)
    made._set_state(state)
    return made


restore.__module__, restore.__qualname__ = "smcjs", "_restore"


def pickled(thing: object, failure: str) -> bytes:
    """Pickle something that may hold the functions of a formula's context."""
    try:
        return pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"{failure}, because something in context= cannot be pickled ({error}). Define the "
            "function with def at the top level of a module, and not as a lambda or inside another."
        ) from error
