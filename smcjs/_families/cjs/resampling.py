"""New data from a fitted CJS model or from its animals, and the bootstraps that refit them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smcjs._data.capture_data import By, CaptureData
from smcjs._errors import DataError, check_fraction, warn
from smcjs._families.cjs.diagnostics import FitTest, loss_rates, marray_deviance
from smcjs._families.cjs.fates import simulate_histories, simulate_marray
from smcjs._families.cjs.groups import Groups
from smcjs._inference.prediction import estimate_table
from smcjs._numerics.arrays import Array, is_whole, tally
from smcjs._numerics.geometry import BOUNDARY, CONFOUNDED, FIXED, OK
from smcjs._parallel import Seed, run, streams

if TYPE_CHECKING:
    from smcjs._families.cjs.model import CJS
    from smcjs._families.cjs.results import CJSResults

T = TypeVar("T")


def _whole_animals(data: CaptureData) -> Array:
    if not is_whole(data._records.weight):
        raise DataError("The counts are fractions, so there are no animals to draw. Round them.")
    return np.rint(data._records.weight).astype(np.int64)


def simulate(
    data: CaptureData, group: Array, rates_of: Callable[..., Any], rng: np.random.Generator
) -> CaptureData:
    """Draw new fates for the animals of the data, with the losses on capture of each group."""
    records, covariates, k = data._records, data._covariates, data.n_occasions
    count = _whole_animals(data)
    if data._kind == "marray":
        return CaptureData(simulate_marray(records, rates_of, rng), covariates)
    if data._kind == "counts":
        # All records of one group of counts share a row; the net releases are the marked animals.
        shape = (len(covariates.animals), k)
        marked = tally(shape, (records.row, records.first), count)
        marked -= tally(shape, (records.row, records.last), count * records.lost)
        marked = np.rint(np.maximum(marked, 0)).astype(np.int64).ravel()
        row, first = np.divmod(np.repeat(np.arange(marked.size), marked), k)
        lost = np.zeros(len(row), dtype=bool)
        drawn = simulate_histories(k, first, row, lost, rates_of, lambda row, t: 0.0, rng)
        return CaptureData(drawn.by_release()[0], covariates)
    losses = loss_rates(data, group, int(group.max()) + 1)
    first, row, lost = (
        np.repeat(column, count)
        for column in (records.first, records.row, records.lost & (records.last == records.first))
    )
    drawn = simulate_histories(
        k, first, row, lost, rates_of, lambda row, t: losses[t, group[row]], rng
    )
    return CaptureData(drawn, covariates)


def keep_converged(found: list[T | None]) -> list[T]:
    """Drop the replicates that failed, and say so."""
    kept = [replicate for replicate in found if replicate is not None]
    if len(kept) < 2:
        raise DataError("The bootstrap replicates could not be fitted. Simplify the model.")
    if len(kept) < len(found):
        message = f"{len(found) - len(kept)} of {len(found)} replicates could not be fitted"
        warn(f"{message} and are left out.", ConvergenceWarning)
    return kept


def _simulated_deviance(
    model: CJS, params: Array, group: Array, rng: np.random.Generator
) -> float | None:
    other = model._on(simulate(model.capture_data, group, partial(model._rates_of, params), rng))
    results = other._refit()
    return marray_deviance(other, results.params.to_numpy(), group) if results.converged else None


def bootstrap_c_hat(
    model: CJS, params: Array, by: By, nrep: int, seed: Seed, n_jobs: int | None, progress: bool
) -> FitTest:
    """Divide the m-array's deviance by its mean over data simulated from the fit."""
    data = model.capture_data
    data._require("A bootstrap c-hat", "histories", "marray")
    groups = Groups.of(model, by)
    group = groups.of_row
    task = partial(_simulated_deviance, model, params, group)
    simulated = np.array(
        keep_converged(run(task, streams(seed, nrep), n_jobs, progress, "Simulating"))
    )
    observed = marray_deviance(model, params, group)
    if simulated.mean() < 1e-6:
        raise DataError("The model fits any such data exactly, so c-hat cannot be estimated.")
    pvalue = (1 + (simulated >= observed).sum()) / (1 + len(simulated))
    method = f"Bootstrap of the m-array's deviance, {groups.split}"
    return FitTest(method, observed, None, float(pvalue), float(observed / simulated.mean()))


def _resampled(model: CJS, rng: np.random.Generator) -> CJSResults | None:
    data = model.capture_data
    count = _whole_animals(data)
    drawn = rng.multinomial(count.sum(), count / count.sum())
    records = data._records.take(np.flatnonzero(drawn), drawn[drawn > 0].astype(float))
    if not records.released.any():
        return None
    results = model._on(CaptureData(records, data._covariates))._refit()
    results.model = model._without_data()
    return results if results.converged else None


class Bootstrap:
    """Estimates from resampled animals, as `CJSResults.bootstrap` returns them.

    Attributes
    ----------
    params : DataFrame
        A row of coefficients for each replicate; NaN where one was confounded.
    """

    def __init__(
        self, results: CJSResults, nrep: int, seed: Seed, n_jobs: int | None, progress: bool
    ) -> None:
        results.model._need_data()
        results.model.capture_data._require("The bootstrap", "histories", "marray")
        task = partial(_resampled, results.model)
        self._results = results
        self._replicates = keep_converged(
            run(task, streams(seed, nrep), n_jobs, progress, "Bootstrap")
        )
        self.params = pd.DataFrame(
            [r.params.where(r._status != CONFOUNDED) for r in self._replicates]
        )

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._results.model!r}, {len(self.params)} replicates>"

    @property
    def bse(self) -> pd.Series:
        """Standard deviations; NaN for a coefficient that was ever confounded or on a boundary."""
        ordinary = np.isin([r._status for r in self._replicates], (OK, FIXED)).all(axis=0)
        return self.params.std().where(ordinary)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give percentile limits for the coefficients, in columns 0 and 1."""
        draws = self.params.to_numpy()
        infinite = np.array([r._status == BOUNDARY for r in self._replicates]) & (np.abs(draws) > 5)
        limits = _percentiles(np.where(infinite, np.copysign(np.inf, draws), draws), alpha)
        return pd.DataFrame(np.column_stack(limits), self.params.columns)

    def probabilities(
        self, which: str = "phi", exog: Any = None, *, alpha: float = 0.05, by_class: bool = False
    ) -> pd.DataFrame:
        """Do as `CJSResults.probabilities`, with bootstrap errors and percentile limits."""
        results = self._results
        labels, frame = results._labelled_cells(results.model._rate(which).name, exog, by_class)
        found = results._estimates(which, frame)
        draws = np.array([r._estimates(which, frame).value for r in self._replicates])
        # Every replicate of an estimate of 0 or 1 is the same, which is no evidence of precision.
        draws[:, np.isnan(found.se)] = np.nan
        limits = _percentiles(draws, alpha)
        se = np.where(np.isnan(limits[0]), np.nan, pd.DataFrame(draws).std())
        return estimate_table(labels, found.value, se, limits, found.status)


def _percentiles(draws: Array, alpha: float) -> tuple[Array, Array]:
    """Give limits, or NaN where more draws are missing than a tail holds."""
    check_fraction("alpha", alpha)
    usable = np.isnan(draws).mean(axis=0) <= alpha / 2
    filled = np.where(usable, draws, 0)
    lower = np.nanquantile(filled, alpha / 2, axis=0, method="lower")
    upper = np.nanquantile(filled, 1 - alpha / 2, axis=0, method="higher")
    return np.where(usable, lower, np.nan), np.where(usable, upper, np.nan)
