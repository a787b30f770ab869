"""Cormack-Jolly-Seber capture-recapture survival models for statsmodels."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from smcjs._errors import BoundaryWarning, ConfoundingWarning, DataError, DataWarning

if _TYPE_CHECKING:
    from smcjs import datasets
    from smcjs._data.capture_data import CaptureData
    from smcjs._families.cjs.goodness import goodness_of_fit
    from smcjs._families.cjs.model import CJS
    from smcjs._families.cjs.study import Study, simulate
    from smcjs._families.cjs.symbols import history_probability
    from smcjs._families.mixed.model import MixedCJS
    from smcjs._families.mixed.synchrony import synchrony
    from smcjs._families.tag_loss.model import TagLoss
    from smcjs._inference.comparison import anodev, deviance_table
    from smcjs._inference.model_set import ModelSet, fit_models
    from smcjs._io.read import read

__version__ = "0.1.0"

# Imported on first use: statsmodels takes over a second, and `smcjs --help` needs none of it.
_HOMES = {
    "CJS": "_families.cjs.model",
    "CaptureData": "_data.capture_data",
    "MixedCJS": "_families.mixed.model",
    "ModelSet": "_inference.model_set",
    "Study": "_families.cjs.study",
    "TagLoss": "_families.tag_loss.model",
    "anodev": "_inference.comparison",
    "deviance_table": "_inference.comparison",
    "fit_models": "_inference.model_set",
    "goodness_of_fit": "_families.cjs.goodness",
    "history_probability": "_families.cjs.symbols",
    "read": "_io.read",
    "simulate": "_families.cjs.study",
    "synchrony": "_families.mixed.synchrony",
}

__all__ = [
    "CJS",
    "BoundaryWarning",
    "CaptureData",
    "ConfoundingWarning",
    "DataError",
    "DataWarning",
    "MixedCJS",
    "ModelSet",
    "Study",
    "TagLoss",
    "anodev",
    "datasets",
    "deviance_table",
    "fit_models",
    "goodness_of_fit",
    "history_probability",
    "read",
    "simulate",
    "synchrony",
]


def __getattr__(name: str) -> object:
    if name == "datasets":
        return _import_module("smcjs.datasets")
    if name in _HOMES:
        return getattr(_import_module(f"smcjs.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'smcjs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
