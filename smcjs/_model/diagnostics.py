"""Observed against expected, for a fitted CJS model: tables, residuals and c-hat."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import xlogy

from smcjs._core.arrays import Array, combine, tally, tidy
from smcjs._core.contingency import LEAST_EXPECTED
from smcjs._core.records import Records, releases
from smcjs._core.simulate import flow, rows_of
from smcjs._data.capture_data import By, CaptureData
from smcjs._errors import DataError

if TYPE_CHECKING:
    from smcjs._model.cjs import CJS

MOST_HISTORIES = 1_000_000


@dataclass(frozen=True)
class FitTest:
    """A test of fit, or an estimate of overdispersion. `with_c_hat` accepts it.

    Attributes
    ----------
    method : str
    statistic : float
    df : float or None
        None where the statistic is not referred to a chi-square distribution.
    pvalue : float
        NaN where the method gives none.
    c_hat : float
    table : DataFrame or None
        The counts behind the statistic, where there are few enough to look at.
    """

    method: str
    statistic: float
    df: float | None
    pvalue: float
    c_hat: float
    table: pd.DataFrame | None = None

    @classmethod
    def _chi_square(
        cls, method: str, statistic: float, df: float, table: pd.DataFrame | None = None
    ) -> FitTest:
        if df <= 0:
            raise DataError(f"{method} has no degrees of freedom: the data are too few or sparse.")
        pvalue = float(stats.chi2.sf(statistic, float(df)))
        return cls(method, float(statistic), df, pvalue, float(statistic / df), table)

    def __repr__(self) -> str:
        df = "" if self.df is None else f" on {self.df:g} df"
        p = "" if np.isnan(self.pvalue) else f", P = {self.pvalue:.4f}"
        return f"{self.method}: {self.statistic:.3f}{df}{p}, c-hat = {self.c_hat:.3f}"


def expected_marray(
    model: CJS, params: Array, cells: Records, group: Array, n_groups: int
) -> Array:
    """Give the expected counts by (group, release, next capture) of releases in these groups."""
    k, rates_of = cells.n_occasions, partial(model._rates_of, params)
    table = np.zeros((n_groups, k - 1, k))
    for t in np.unique(cells.first):
        now = cells.first == t
        stratum, chance = rows_of(rates_of, k, t, cells.row[now])
        pair, example = combine([group[now], stratum], len(stratum))
        rows = np.bincount(pair, cells.weight[now])[:, None] * chance[stratum[example]]
        np.add.at(table[:, t, t:], group[now][example], rows)
    return table


def marray_groups(model: CJS) -> list[str]:
    """Name what splits the m-array of a fit: the data's groups, and a table's cohorts."""
    data = model.capture_data
    by_cohort = data._kind != "histories" and data._covariates.cohort is not None
    return [*data._groups, *["cohort"] * by_cohort]


def marray_table(model: CJS, params: Array, by: By) -> pd.DataFrame:
    """List the cells of the m-array that are possible, observed and expected."""
    data = model.capture_data
    data._require("Comparing an m-array", "histories", "marray")
    group, labels = data._grouping(by)
    cells, _ = data._records.by_release()
    observed = data._records.marray(group[data._records.row], len(labels))
    expected = expected_marray(model, params, cells, group[cells.row], len(labels))
    g, release, again = np.nonzero((expected > 1e-300) | (observed > 0))
    times = np.array(data.times, dtype=object)
    return (
        labels.iloc[g]
        .reset_index(drop=True)
        .assign(
            release=times[release].tolist(),
            recapture=np.where(again > release, times[again], "never"),
            observed=tidy(observed[g, release, again]),
            expected=expected[g, release, again],
        )
    )


def _cohorts(model: CJS) -> tuple[Array, Array]:
    """Number the sets of records that share a cohort and all that the saturated model knows."""
    data = model.capture_data
    keys = [*model._row_keys(), data._grouping(data._groups)[0]]
    return combine(
        [*(key[data._records.row] for key in keys), data._records.first], len(data._records)
    )


def history_table(model: CJS, params: Array, unobserved: bool) -> pd.DataFrame:
    """List histories with their observed count, probability and expected count."""
    data = model.capture_data
    data._require("Comparing histories", "histories")
    records, covariates = data._records, data._covariates
    assert records.captures is not None
    cohort, example = _cohorts(model)
    size = np.bincount(cohort, records.weight)
    captures, lost, weight, of = records.captures, records.lost, records.weight, cohort
    if unobserved:
        more, more_of = _all_histories(data, example)
        captures, of = np.concatenate([captures, more]), np.concatenate([of, more_of])
        lost, weight = (np.pad(column, (0, len(more))) for column in (lost, weight))
    which, first = combine([of, *np.packbits(~captures, axis=1).T, lost], len(of))
    of, row = of[first], records.row[example[of[first]]]
    distinct = Records.of_histories(captures[first], np.ones(len(first)), lost[first], row)
    probability = np.exp(model._on(CaptureData(distinct, covariates)).loglikeobs(params))
    probability[probability < 1e-125] = 0.0

    # Losses are not modelled, so each is taken at the rate seen in its cohort and occasion.
    shape = (len(example), data.n_occasions)
    record, occasion = records.events()
    caught = tally(shape, (cohort[record], occasion), records.weight[record])
    removal = tally(shape, (cohort, records.last), records.weight * records.lost) / np.maximum(
        caught, 1e-300
    )
    record, occasion = distinct.events()
    removed = distinct.lost[record] & (occasion == distinct.last[record])
    share, rate = np.ones(len(distinct)), removal[of[record], occasion]
    np.multiply.at(share, record, np.where(removed, rate, 1 - rate))

    symbols = np.where(captures[first], ord("1"), ord("0")).astype(np.uint8)
    if covariates.unlooked is not None:
        symbols[covariates.unlooked[row]] = ord(".")
    used = {name.removeprefix("own_") for rate in model._rates.values() for name in rate.names}
    names = [name for name in covariates.animals if name in used or name in data._groups]
    table = covariates.animals[names].iloc[row].reset_index(drop=True)
    table["history"] = symbols.view(f"S{data.n_occasions}").ravel().astype(str)
    if lost.any():
        table["lost"] = distinct.lost
    observed = tidy(np.bincount(which, weight))
    return table.assign(
        observed=observed, probability=probability, expected=size[of] * probability * share
    )


def _all_histories(data: CaptureData, example: Array) -> tuple[Array, Array]:
    records, unlooked, k = data._records, data._covariates.unlooked, data.n_occasions
    open_ = np.arange(k) > records.first[example, None]
    if unlooked is not None:
        open_ &= ~unlooked[records.row[example]]
    if (total := (2.0 ** open_.sum(axis=1)).sum()) > MOST_HISTORIES:
        raise DataError(
            f"There are {total:.3g} possible histories; at most {MOST_HISTORIES:,} can be listed. "
            "Leave out unobserved=True."
        )
    parts = []
    for first, free in zip(records.first[example], open_, strict=True):
        part = np.zeros((2 ** free.sum(), k), dtype=bool)
        part[:, first] = True
        part[:, free] = (np.arange(len(part))[:, None] >> np.arange(free.sum())) & 1
        parts.append(part)
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def with_residuals(table: pd.DataFrame) -> pd.DataFrame:
    """Add Pearson and deviance residuals to a table of observed and expected counts."""
    observed = table["observed"].to_numpy(dtype=float)
    expected = np.maximum(table["expected"].to_numpy(), 1e-300)
    deviance = 2 * (xlogy(observed, observed / expected) - (observed - expected))
    return table.assign(
        pearson=(observed - expected) / np.sqrt(expected),
        deviance=np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0)),
    )


def pearson_c_hat(model: CJS, params: Array, n_estimable: int, fletcher: bool) -> FitTest:
    """Estimate c-hat over all possible histories, or over the m-array if those are not known."""
    data = model.capture_data
    binding = model._binding
    for rate, variables in zip(model._rates.values(), binding.variables, strict=True):
        if continuous := rate.continuous(variables):
            raise DataError(
                f"With the individual covariate {continuous[0]!r} no two animals are alike, so "
                'Pearson\'s statistic says nothing. Use method="bootstrap".'
            )
    records = data._records
    if data._kind == "histories" and not records.lost.any():
        table, basis = history_table(model, params, False), "histories"
        _, example = _cohorts(model)
        starts = (records.first[example], records.row[example], np.ones(len(example)))
        rates_of, k = partial(model._rates_of, params), data.n_occasions
        # A history ends by never being seen again, or with a capture on the last occasion.
        ends = flow(k, *starts, rates_of, lambda row, t: 0.0, possible=True)
        n_cells = sum(cells[:, [0, -1]].sum() for _, _, cells in ends) + (starts[0] == k - 1).sum()
        n_totals, total = len(example), records.weight.sum()
    else:
        by = marray_groups(model)
        table, basis = marray_table(model, params, by), "the m-array"
        n_cells, total = len(table), table["observed"].sum()
        n_totals = len(table.drop_duplicates([*by, "release"]))
    seen = table[table["observed"] > 0]
    ratio = seen["observed"] / np.maximum(seen["expected"], 1e-300)
    statistic = max(float(seen["observed"] @ ratio - total), 0.0)
    test = FitTest._chi_square(
        f"Pearson's chi-square over {basis}", statistic, float(n_cells - n_totals - n_estimable)
    )
    if not fletcher:
        return test
    # Pearson's estimate over 1 + s, where s is the sum of (O - E) / E for each free cell.
    c_hat = float(test.c_hat * (n_cells - n_totals) / (ratio.sum() - n_totals))
    return FitTest(f"Fletcher's estimator over {basis}", statistic, None, np.nan, c_hat)


def loss_rates(data: CaptureData, group: Array, n_groups: int) -> Array:
    """Give the share of recaptured animals that were not released, by (occasion, group)."""
    records, new = data._records, data._newly_marked()
    rates = np.zeros((data.n_occasions, n_groups))
    if data._kind == "counts" or new is None:
        return rates
    counts = records.counts(group[records.row], n_groups)
    marked = tally(
        rates.shape, (records.first, group[records.row]), records.weight * (new & records.released)
    )
    kept = (releases(counts) - marked[:-1])[1:]
    rates[1:-1] = np.where(
        counts.caught[:-1] > 0, 1 - kept / np.maximum(counts.caught[:-1], 1e-300), 0
    )
    return np.clip(np.round(rates, 12), 0, 1)


def last_capture_test(model: CJS, params: Array, n_estimable: int) -> FitTest:
    """Compare each cohort's animals by their last capture (Clobert and Lebreton 1985)."""
    data = model.capture_data
    records, cohort, k = data._records, data._covariates.cohort, data.n_occasions
    if cohort is None:
        raise DataError(
            "The test by last capture needs cohorts, and these data pool them. Use histories, or "
            "give a table for each cohort."
        )
    clash = "cohort" in data._covariates.own_names
    group, labels = data._grouping([*data._groups, "builtin_cohort" if clash else "cohort"])
    losses = loss_rates(data, group, len(labels))
    counts = records.counts(group[records.row], len(labels))
    observed = np.vstack([counts.last, counts.caught[-1:]])
    observed[1:-1] += counts.caught[:-1] * losses[1:-1]
    marked = records.take(np.flatnonzero((cohort[records.row] == records.first) & records.released))
    expected, ending = np.zeros((len(labels), k)), losses.T.copy()
    ending[:, -1] = 1
    for t, row, cells in flow(
        k,
        marked.first,
        marked.row,
        marked.weight,
        partial(model._rates_of, params),
        lambda row, t: losses[t, group[row]],
    ):
        cells[:, 1:] *= ending[group[row], t + 1 :]
        np.add.at(expected[:, t:], group[row], cells)
    rows = [
        (
            g,
            data.times[span[0]],
            data.times[span[-1]],
            observed[span, g].sum(),
            expected[g, span].sum(),
        )
        for g in np.flatnonzero(expected.any(axis=1))
        for span in _runs(expected[g])
    ]
    table = pd.DataFrame(rows, columns=["group", "last_from", "last_to", "observed", "expected"])
    table["observed"] = tidy(table["observed"].to_numpy())
    df = len(table) - table["group"].nunique() - n_estimable
    table = labels.iloc[table.pop("group")].reset_index(drop=True).join(table)
    statistic = ((table["observed"] - table["expected"]) ** 2 / table["expected"]).sum()
    return FitTest._chi_square("Test by cohort and last capture", statistic, df, table)


def _runs(expected: Array) -> list[list[int]]:
    """Join neighbouring cells until each run expects enough."""
    runs: list[list[int]] = []
    for t in np.flatnonzero(expected > 0):
        if not runs or expected[runs[-1]].sum() >= LEAST_EXPECTED:
            runs.append([])
        runs[-1].append(int(t))
    if len(runs) > 1 and expected[runs[-1]].sum() < LEAST_EXPECTED:
        runs[-2:] = [runs[-2] + runs[-1]]
    return runs


def marray_deviance(model: CJS, params: Array, group: Array) -> float:
    """Give the deviance of the m-array, split by these groups and by newly marked or not."""
    data = model.capture_data
    cells, parent = data._records.by_release()
    new = data._newly_marked()
    keys = [] if new is None else [new[parent] & (cells.first == data._records.first[parent])]
    part, example = combine([group[cells.row], *keys], len(cells))
    observed = cells.marray(part, len(example))
    expected = np.maximum(expected_marray(model, params, cells, part, len(example)), 1e-300)
    return float(2 * xlogy(observed, observed / expected).sum())
