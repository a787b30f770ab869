"""The functions that a formula can call, beside formulaic's own."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from smcjs._core.arrays import Array

WEIGHTS = "__weights__"  # in the evaluation context: a function that gives the rows' weights


class Declared(NamedTuple):
    """What C() returns: values to be treated as a factor."""

    values: Any
    contrasts: Any
    levels: Sequence[Any] | None


def _declare(values: Any, contrasts: Any = None, *, levels: Any = None) -> Declared:
    return Declared(values, contrasts, None if levels is None else list(levels))


def _bins(values: Any, breaks: Sequence[float]) -> pd.Categorical:
    """Class numbers; each break starts a class."""
    edges = np.atleast_1d(np.asarray(breaks, dtype=float))
    if not len(edges) or not np.all(np.diff(edges) > 0):
        raise ValueError("the breaks must increase, as in bins(Age, [1, 3])")
    texts = [f"{edge:.10g}" for edge in edges]
    labels = [f"<{texts[0]}", *(f"[{a},{b})" for a, b in pairwise(texts)), f"{texts[-1]}+"]
    numbers = np.asarray(values, dtype=float)
    codes = np.where(np.isnan(numbers), -1, np.searchsorted(edges, numbers, side="right"))
    return pd.Categorical.from_codes(codes, labels, ordered=True)


@stateful_transform
def _scale(
    data: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    _state: Any = None,
    _context: Any = None,
) -> Array:
    """Standardise as formulaic does, but counting a row as often as it has animals."""
    values = np.asarray(data, dtype=float)
    if not _state:
        weights = _context[WEIGHTS]()
        mean = np.average(values, weights=weights) if center is True else float(center)
        if scale is True:
            scale = np.sqrt(weights @ (values - mean) ** 2 / (weights.sum() - ddof))
        _state.update(mean=mean, spread=1.0 if scale is False else float(scale))
    return (values - _state["mean"]) / _state["spread"]


@stateful_transform
def _center(data: Any, _state: Any = None, _context: Any = None) -> Array:
    return _scale(data, scale=False, _state=_state, _context=_context)


@stateful_transform
def _standardize(
    data: Any,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
    _state: Any = None,
    _context: Any = None,
) -> Array:
    return _scale(data, center, rescale, ddof, _state=_state, _context=_context)


FUNCTIONS = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    "C": _declare,
    "bins": _bins,
    "center": _center,
    "pd": pd,
    "scale": _scale,
    "standardize": _standardize,
}
