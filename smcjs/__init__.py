"""Cormack-Jolly-Seber capture-recapture survival models for statsmodels."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from smcjs._errors import BoundaryWarning, ConfoundingWarning, DataError, DataWarning

if _TYPE_CHECKING:
    from smcjs import datasets
    from smcjs._analysis.goodness import goodness_of_fit
    from smcjs._analysis.model_set import ModelSet, fit_models
    from smcjs._analysis.study import Study, simulate
    from smcjs._analysis.symbols import history_probability
    from smcjs._data.capture_data import CaptureData
    from smcjs._io.read import read
    from smcjs._mixed.model import MixedCJS
    from smcjs._mixed.synchrony import synchrony
    from smcjs._model.cjs import CJS
    from smcjs._model.comparison import anodev, deviance_table
    from smcjs._tag_loss.model import TagLoss

__version__ = "0.1.0"

# Imported on first use: statsmodels takes over a second, and `smcjs --help` needs none of it.
_HOMES = {
    "CJS": "_model.cjs",
    "CaptureData": "_data.capture_data",
    "MixedCJS": "_mixed.model",
    "ModelSet": "_analysis.model_set",
    "Study": "_analysis.study",
    "TagLoss": "_tag_loss.model",
    "anodev": "_model.comparison",
    "deviance_table": "_model.comparison",
    "fit_models": "_analysis.model_set",
    "goodness_of_fit": "_analysis.goodness",
    "history_probability": "_analysis.symbols",
    "read": "_io.read",
    "simulate": "_analysis.study",
    "synchrony": "_mixed.synchrony",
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
