"""The delta method, for functions of the probabilities or the coefficients."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from smcjs._core.arrays import Array
from smcjs._core.geometry import BOUNDARY, CONFOUNDED, OK
from smcjs._errors import check_choice, listing
from smcjs._model.prediction import estimate_table

if TYPE_CHECKING:
    from smcjs._model.results import RateResults


def delta_method(
    results: RateResults,
    func: Callable[..., Any],
    exog: Mapping[str, Any],
    link: str | None,
    quantile: float,
) -> pd.DataFrame:
    """Estimate `func`; see `RateResults.delta_method`."""
    check_choice("link", link, (None, "log", "logit"))
    known = ["params", *results.model._rates]
    parameters = inspect.signature(func).parameters
    names = [n for n, p in parameters.items() if n in known or p.default is p.empty]
    if not names or not {*names, *exog} <= set(known):
        raise ValueError(
            f"The function's arguments, and the keys of exog, must be among {listing(known)}; "
            f"got {listing([*names, *exog])}."
        )
    inputs = {name: _input(results, name, exog.get(name)) for name in names}

    def call(params: Array) -> Any:
        return func(**{name: read(params) for name, read in inputs.items()})

    def values(params: Array) -> Array:
        return pd.Series(call(params)).to_numpy(dtype=float)

    geometry, params = results._geometry, results._effects
    try:
        estimate = pd.Series(call(params), dtype=float)
    except KeyError as error:
        given = {name: read(params) for name, read in inputs.items()}
        labels = [
            f"{n} has {listing(v.index, 12)}" for n, v in given.items() if hasattr(v, "index")
        ]
        raise KeyError(f"{error} is not a label: {'; '.join(labels)}.") from error
    value = estimate.to_numpy()
    units = [
        np.full(part.stop - part.start, results._scales[name].unit)
        for name, part in results.model._parts.items()
    ]
    steps = 1e-4 * np.concatenate(units) / geometry.basis.scale
    steps = np.pad(steps, (0, len(params) - len(steps)), constant_values=1e-4)
    gradient = np.zeros((len(value), len(params)))
    for j, move in enumerate(np.diag(steps)):
        gradient[:, j] = (values(params + move) - values(params - move)) / (2 * steps[j])
    if not np.isfinite(gradient).all():
        raise ValueError("The function is not finite and smooth at the estimates.")

    status = geometry.status(gradient, linear=False)
    if geometry.boundary.size:
        # At 0 or 1 the slope has vanished, so look at a point well inside instead.
        inside = np.append(geometry.basis.outward @ geometry.inside, params[len(results.params) :])
        moved = ~np.isclose(values(inside), value, rtol=1e-7, atol=1e-12)
        status = np.where(moved & (status == OK), BOUNDARY, status)
    value = np.where(status == CONFOUNDED, np.nan, value)
    se = np.where(status == OK, np.linalg.norm(results._spread(gradient), axis=1), np.nan)
    limits = symmetric_limits(value, se, quantile, link)
    return estimate_table(pd.DataFrame(index=estimate.index), value, se, limits, status)


def _input(results: RateResults, name: str, exog: Any) -> Callable[[Array], Any]:
    """Make the function that gives one argument from the coefficients."""
    if name == "params":
        return lambda params: pd.Series(params[: len(results.params)], results.params.index)
    frame = results._frame(name, exog)
    rows, fixed = map(np.concatenate, zip(*results._rows(name, frame), strict=True))
    alone = exog is None and not len(frame.columns)
    index = frame.index if alone or exog is not None else frame.set_index(list(frame)).index

    def read(params: Array) -> Any:
        free = results._scales[name].link.inverse(rows @ params)
        values = np.where(np.isnan(fixed), free, fixed)
        return float(values[0]) if alone else pd.Series(values, index)

    return read


def symmetric_limits(
    value: Array, se: Array, quantile: float, link: str | None
) -> tuple[Array, Array]:
    """Give limits that are symmetric on the identity, log or logit scale."""
    if link is None:
        return value - quantile * se, value + quantile * se
    varies = se > 0
    if np.any(varies & ((value <= 0) | ((value >= 1) & (link == "logit")))):
        raise ValueError(f"The estimate is outside the range of link={link!r}. Leave link out.")
    safe = np.where(varies, value, 0.5)
    if link == "log":
        limits = safe * np.exp(np.outer([-quantile, quantile], se / safe))
    else:
        limits = expit(logit(safe) + np.outer([-quantile, quantile], se / (safe * (1 - safe))))
    lower, upper = np.where(se == 0, value, limits)
    return lower, upper
