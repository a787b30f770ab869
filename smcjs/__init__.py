"""Cormack-Jolly-Seber capture-recapture survival models for statsmodels."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from smcjs._errors import BoundaryWarning, ConfoundingWarning, DataError, DataWarning

if _TYPE_CHECKING:
    from smcjs import datasets
    from smcjs._data.capture_data import CaptureData

__version__ = "0.1.0"

# Imported on first use: statsmodels takes over a second, and `smcjs --help` needs none of it.
_HOMES = {
    "CJS": "_model.cjs",
    "CaptureData": "_data.capture_data",
    "read": "_io.read",
}

__all__ = [
    "BoundaryWarning",
    "CaptureData",
    "ConfoundingWarning",
    "DataError",
    "DataWarning",
    "datasets",
]


def __getattr__(name: str) -> object:
    if name == "datasets":
        return _import_module("smcjs.datasets")
    if name in _HOMES:
        return getattr(_import_module(f"smcjs.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'smcjs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
