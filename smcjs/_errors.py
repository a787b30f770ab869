"""Errors, warnings, and the phrases that their messages share."""

import inspect
import os
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import FrameType, ModuleType


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause, place and remedy."""


class DataWarning(UserWarning):
    """Part of the data was left out, or may not be read as you meant. The message says which."""


class BoundaryWarning(UserWarning):
    """An estimate is 0 or 1, so it has no standard error."""


class ConfoundingWarning(UserWarning):
    """The data cannot tell some parameters apart, so they have no estimate."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside smcjs."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most} more"
    return ", ".join(texts) or "none"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is not one of its choices."""
    allowed = list(choices)
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        raise ValueError(f"{name} must be one of {listing(map(repr, allowed))}; got {value!r:.60}.")


def check_fraction(name: str, value: float) -> None:
    """Refuse an argument that is not strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must be between 0 and 1; got {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra '{extra}': "
            f'run pip install ".[{extra}]" in the smcjs folder.'
        ) from error
