"""Tests between nested models."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from smcjs._data.covariates import UnknownVariable
from smcjs._errors import DataError, DataWarning, check_choice, warn
from smcjs._numerics.geometry import CONFOUNDED, FIXED
from smcjs._parallel import one_thread

if TYPE_CHECKING:
    from smcjs._inference.results import RateResults


def check_same_data(results: Sequence[RateResults]) -> None:
    """Refuse results whose likelihoods cannot be compared."""
    for other in results:
        if not hasattr(other, "llf"):
            raise TypeError(f"Expected results; got {type(other).__name__}. Call .fit() first.")
        mine, theirs = results[0]._fingerprint, other._fingerprint
        if mine.shape != theirs.shape or not np.allclose(mine, theirs, rtol=1e-9, atol=1e-9):
            raise ValueError(
                f"{results[0].model!r} and {other.model!r} were fitted to different data, so "
                "their likelihoods cannot be compared. Fit both to the same animals."
            )


def common_data(results: Sequence[RateResults]) -> RateResults | None:
    """Refuse results whose variables or intervals differ in meaning.

    Give one whose data have the variables of all, if there is one.
    """
    held = [own for own in results if own.model._has_data]
    if len(held) < len(results) > 1:
        warn(
            "remove_data() took the data of some models away, so it cannot be checked that their "
            "variables and intervals mean the same.",
            DataWarning,
        )
    complete = []
    for host in {id(own.model._source()[0]): own for own in held}.values():
        (source, intervals), knows_all = host.model._source(), True
        for other in (own for own in held if own.model._source()[0] is not source):
            same = np.allclose(intervals, other.model._source()[1], 1e-9, 0)
            try:
                same = same and host.model._reads_as(other.model, other._effects)
            except UnknownVariable:
                knows_all = False
            except DataError:
                same = False
            if not same:
                raise ValueError(
                    f"{other.model!r} and {host.model!r} were fitted to different data: the "
                    "covariates or intervals differ. Fit both to one data object."
                )
        complete += [host] * knows_all
    return complete[0] if complete else None


def deviance_drop(larger: RateResults, smaller: RateResults) -> tuple[float, int]:
    """Give the unscaled likelihood-ratio statistic and its df, after all the checks."""
    check_same_data([larger, smaller])
    df = larger.n_estimable - smaller.n_estimable
    if df <= 0:
        raise ValueError(
            f"The restricted model has {smaller.n_estimable} estimable parameters and the other "
            f"{larger.n_estimable}, so it is not nested in it. The restricted one must have fewer."
        )
    if smaller.c_hat not in (1, larger.c_hat):
        raise ValueError(
            "The models have different c-hats. The larger one's is used, so set it there."
        )
    if not (larger.converged and smaller.converged):
        raise ValueError("A model did not converge, so its likelihood cannot be compared.")
    larger.model._check_contains(smaller.model, smaller.params.to_numpy())
    drop = 2 * (larger.llf - smaller.llf)
    if drop < -1e-4:
        raise ValueError(
            "The restricted model fits better, so the larger one stopped at a local maximum. "
            "Fit it again with other start_params."
        )
    return max(drop, 0.0), df


def lr_test(
    larger: RateResults, smaller: RateResults, alternative: str, contrast: Any
) -> tuple[float, float, int]:
    """See `RateResults.compare_lr_test`."""
    check_choice("alternative", alternative, ("two-sided", "larger", "smaller"))
    drop, df = deviance_drop(larger, smaller)
    statistic = drop / larger.c_hat
    if alternative == "two-sided":
        return statistic, _chi2_pvalue(statistic, df, larger, smaller), df
    if df != 1:
        raise ValueError(
            f"A one-sided test needs 1 degree of freedom; these models differ by {df}."
        )
    if contrast is None:
        extra = larger.params.index.difference(smaller.params.index)
        if len(extra) != 1:
            raise ValueError(
                "No single coefficient marks the difference between the models. Say whose sign "
                'you mean, as in contrast="phi.a - phi.b".'
            )
        contrast = extra[0]
    rows, values = larger._constraints(contrast)
    if len(rows) != 1 or larger._geometry.status(rows)[0] in (CONFOUNDED, FIXED):
        raise ValueError("contrast must be one function of the coefficients that is estimable.")
    with one_thread():
        at_null = larger._profile(rows[0]).checked_drop(
            float(values[0] - rows[0] @ larger._geometry.basis.origin)
        )
    if abs(at_null - drop) > 1e-3 * (1 + drop):
        raise ValueError(
            f"The restricted model is not the one in which {contrast} is {values[0]:g}, so that "
            'sign means nothing here. State its constraint, as in contrast="phi.a - phi.b = 0".'
        )
    sign = np.sign(rows[0] @ larger.params - values[0]) * (1 if alternative == "larger" else -1)
    return statistic, float(stats.norm.sf(sign * np.sqrt(statistic))), df


def f_test(larger: RateResults, smaller: RateResults) -> tuple[float, float, int]:
    """See `RateResults.compare_f_test`."""
    if larger.c_hat_df is None:
        raise ValueError(
            "An F test needs a c-hat with degrees of freedom. Call with_c_hat(c_hat, df=...) "
            "first, or use compare_lr_test."
        )
    _, df, statistic, pvalue = _scaled_test(larger, smaller, larger)
    return statistic, pvalue, df


def _chi2_pvalue(statistic: float, df: int, larger: RateResults, smaller: RateResults) -> float:
    """Refer to chi-square, or to its mixture with one df less if a variance is tested at 0."""
    pvalue = stats.chi2.sf(statistic, df)
    if larger.model._extra_variances(smaller.model) and statistic > 1e-8:
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0)) / 2
    return float(pvalue)


def _scaled_test(
    larger: RateResults, smaller: RateResults, largest: RateResults
) -> tuple[float, int, float, float]:
    """Give a drop in deviance, its df, and its test with the c-hat of the largest model."""
    drop, df = deviance_drop(larger, smaller)
    scaled = drop / largest.c_hat
    if largest.c_hat_df is None:
        return drop, df, scaled, _chi2_pvalue(scaled, df, larger, smaller)
    return drop, df, scaled / df, float(stats.f.sf(scaled / df, df, largest.c_hat_df))


def deviance_table(*results: RateResults) -> pd.DataFrame:
    """Analyse the deviance of a sequence of nested models.

    Parameters
    ----------
    *results
        Two or more, from smallest to largest or the reverse. The c-hat of the largest is used.

    Returns
    -------
    DataFrame
        A row a model: its formulas, ``n_estimable`` and ``neg2llf``, then the test between it
        and the row above: ``df``, ``chi2`` (or ``F`` if c-hat has degrees of freedom), ``pvalue``.
    """
    if len(results) < 2:
        raise ValueError("deviance_table needs at least two results, each as its own argument.")
    check_same_data(results)
    largest = max(results, key=lambda r: r.n_estimable)
    tests: list[tuple[float, ...]] = [(np.nan,) * 3]
    for pair in pairwise(results):
        smaller, larger = sorted(pair, key=lambda r: r.n_estimable)
        tests.append(_scaled_test(larger, smaller, largest)[1:])
    table = pd.DataFrame(
        {**r.model.formulas, "n_estimable": r.n_estimable, "neg2llf": -2 * r.llf} for r in results
    )
    table[["df", "chi2" if largest.c_hat_df is None else "F", "pvalue"]] = tests
    return table.astype({"df": "Int64"})


def anodev(constant: RateResults, covariate: RateResults, time: RateResults) -> pd.DataFrame:
    """Test how well a covariate explains the variation of a rate over time.

    Parameters
    ----------
    constant, covariate, time : results
        Three nested models, such as phi "1", "temperature" and "time". The c-hat of the last
        scales the first three tests.

    Returns
    -------
    DataFrame
        ``statistic``, ``df``, ``df_denom``, ``pvalue`` and ``share`` (of the temporal deviance)
        for four tests. "slope" and "shape" are those of Clobert and Lebreton (1985): is there an
        effect, and does variation remain? "time" is their sum. "anodev" is the F test of the
        slope against the remaining variation, to be preferred when "shape" is significant.
        A test is F where it has a ``df_denom``, and chi-square otherwise.
    """
    pairs = {"slope": (covariate, constant), "shape": (time, covariate), "time": (time, constant)}
    tests = {name: _scaled_test(*pair, time) for name, pair in pairs.items()}
    slope, shape, total = tests.values()
    if not shape[0]:
        raise ValueError("The covariate leaves no deviance to test it against.")
    rows = {
        name: (statistic, df, time.c_hat_df or np.nan, pvalue, drop / total[0])
        for name, (drop, df, statistic, pvalue) in tests.items()
    }
    f = slope[0] / slope[1] / (shape[0] / shape[1])
    pvalue = stats.f.sf(f, slope[1], shape[1])
    rows["anodev"] = (f, slope[1], shape[1], pvalue, slope[0] / total[0])
    columns = ["statistic", "df", "df_denom", "pvalue", "share"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
