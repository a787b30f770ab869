"""Sets of models: fitting them, ranking them and averaging over them."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smcjs._data.capture_data import CaptureData
from smcjs._design.classes import classify
from smcjs._design.terms import right_side
from smcjs._errors import DataWarning, check_choice, warn
from smcjs._families.cjs.model import CJS, Data, as_capture_data
from smcjs._inference.comparison import check_same_data, common_data
from smcjs._inference.delta import symmetric_limits
from smcjs._inference.model import as_frame
from smcjs._inference.nesting import refit_stuck
from smcjs._inference.prediction import estimate_table
from smcjs._inference.results import RateResults
from smcjs._numerics.geometry import BOUNDARY, CONFOUNDED, FIXED, OK, UNREPLICATED
from smcjs._parallel import run
from smcjs._plots import rates as plots

CRITERIA = {"aic": "AIC", "aicc": "AICc", "qaic": "QAIC", "qaicc": "QAICc", "bic": "BIC"}


class ModelSet:
    """Models of the same data, ranked by an information criterion.

    A model that has ended below one nested in it is fitted again, from that one's solution.

    Parameters
    ----------
    results : list
        Results of `CJS`, `MixedCJS` or `TagLoss` fits.
    criterion : {"aic", "aicc", "qaic", "qaicc", "bic"}, optional
        By default "aicc", or "qaicc" if there is a c-hat.
    c_hat : float or a test of fit, optional
        Applied to every model, as by `with_c_hat`.

    Attributes
    ----------
    table : DataFrame
        A row a model, best first: the formulas, ``n_estimable``, ``llf``, the criterion,
        ``delta``, ``weight`` and a ``note``. Models that failed come last, with no weight.
    results : list
        In the order of the table, without the models that failed.
    criterion : str
    """

    def __init__(
        self, results: Iterable[RateResults], *, criterion: str | None = None, c_hat: Any = None
    ) -> None:
        given = list(results)
        check_same_data(given)
        given = refit_stuck(given)
        fitted = [r if c_hat is None else r.with_c_hat(c_hat) for r in given if r.converged]
        if not fitted:
            raise ValueError("No model converged, so there is nothing to compare.")
        if len({r.c_hat for r in fitted}) > 1:
            raise ValueError("The results have different c-hats. Give one for all with c_hat=.")
        quasi = fitted[0].c_hat != 1
        self.criterion = name = (
            ("qaicc" if quasi else "aicc") if criterion is None else criterion.lower()
        )
        check_choice("criterion", name, CRITERIA)
        if quasi and not name.startswith("q"):
            raise ValueError(f'{CRITERIA[name]} ignores c-hat. Use criterion="qaicc" or "qaic".')
        self.results = sorted(fitted, key=lambda r: getattr(r, name))
        if not np.isfinite(getattr(self.best, name)):
            raise ValueError(
                f'There are too few releases for {CRITERIA[name]}. Use criterion="aic".'
            )
        self._formulas = list(self.best.model.formulas)
        table = pd.DataFrame(
            {**r.model.formulas, "n_estimable": r.n_estimable, "llf": r.llf, name: getattr(r, name)}
            for r in self.results
        )
        table["delta"] = table[name] - table[name].iloc[0]
        support = np.exp(-table["delta"] / 2)
        table["weight"] = support / support.sum()
        table["note"] = [_note(r) for r in self.results]
        twin = table[["n_estimable", "llf"]].round(6).duplicated()
        table.loc[twin, "note"] = "same fit as the row above, so its weight counts twice"
        self.table, self._weights = table, table["weight"].to_numpy()
        if failures := [(r.model.formulas, "did not converge") for r in given if not r.converged]:
            self._add_failures(failures)
            warn(f"{len(failures)} model(s) failed; the table's notes say why.", ConvergenceWarning)

    def _add_failures(self, failures: Sequence[tuple[Mapping[str, str], str]]) -> None:
        rows = [{**formulas, "note": f"failed: {why}"} for formulas, why in failures]
        table = pd.DataFrame([*self.table.to_dict("records"), *rows])
        self.table = table.astype({"n_estimable": "Int64"})

    @property
    def best(self) -> RateResults:
        """The results of the model that ranks first."""
        return self.results[0]

    def grid(self, value: str | None = None) -> pd.DataFrame:
        """Lay one column of the table out with a row for each phi and a column for each p.

        Parameters
        ----------
        value : str, optional
            A column of `table`; by default the criterion.

        Returns
        -------
        DataFrame
        """
        value = self.criterion if value is None else value
        check_choice("value", value, self.table.columns[len(self._formulas) :])
        if self._formulas != ["phi", "p"] or self.table.duplicated(["phi", "p"]).any():
            raise ValueError("A grid needs models that each have their own formulas for phi and p.")
        grid = self.table.pivot(index="phi", columns="p", values=value)
        by_size = self.table.sort_values("n_estimable", ascending=False, kind="stable")
        return grid.loc[by_size["phi"].unique(), by_size["p"].unique()]

    def average(
        self,
        which: str | None = None,
        exog: Any = None,
        *,
        alpha: float = 0.05,
        by_class: bool = False,
    ) -> pd.DataFrame:
        """Average a rate over the models, by their weights.

        The error is unconditional: the root of sum(weight * (variance + squared distance from
        the average)). The interval is symmetric on the logit scale; a lone model keeps its own.
        A probability is "confounded" if it is so in models that hold over 1% of the weight; with
        less, they are left out of it. It is on a "boundary" if so in models with over 5%; with
        less, their variance counts as 0.

        Parameters
        ----------
        which : str, optional
            The rate; by default survival.
        exog : DataFrame or dict, optional
            Values of every variable that any model uses; by default those in the data.
        alpha : float
        by_class : bool
            Give a row for each class that any model tells apart, as in `probabilities`.

        Returns
        -------
        DataFrame
            As from `probabilities`.

        Raises
        ------
        ValueError
            If a variable, or the intervals, differ between the data of two models.
        """
        which, models = self.best.model._rate(which).name, [r.model for r in self.results]
        rates, host = [model._predictor(which) for model in models], common_data(self.results)
        if exog is not None:
            labels = as_frame(exog)
            frames = [labels] * len(models)
        elif host is None:
            self.best.model._need_data()
            raise ValueError(
                "No model's data have the variables of all. Give their values as exog."
            )
        else:
            classed = [name for rate in rates for name in rate.classed] * by_class
            labels, *frames = host.model._joint_cells(which, models, classed)
        if by_class:
            labels, example, _ = classify(labels, rates, frames).merged()
            frames = [frame.iloc[example] for frame in frames]
        found = [r._estimates(which, frame) for r, frame in zip(self.results, frames, strict=True)]
        value, se, status = (
            np.array([getattr(f, n) for f in found]) for n in ("value", "se", "status")
        )
        confounded = self._weights @ (status == CONFOUNDED) > 0.01
        boundary = self._weights @ (status == BOUNDARY) > 0.05
        weight = np.where((status == CONFOUNDED) & ~confounded, 0, self._weights[:, None])
        weight /= weight.sum(axis=0)
        value, se = np.nan_to_num(value), np.nan_to_num(se)
        mean = np.clip((weight * value).sum(axis=0), 0, 1)
        spread = np.sqrt((weight * (se**2 + (value - mean) ** 2)).sum(axis=0))
        fixed = (status == FIXED).all(axis=0) & (spread < 1e-12)
        boundary |= (mean % 1 == 0) & ~fixed
        lacking = self._weights @ (status == UNREPLICATED) > 0.05
        flags = {CONFOUNDED: confounded, BOUNDARY: boundary, UNREPLICATED: lacking, FIXED: fixed}
        overall = np.select(list(flags.values()), list(flags), OK)
        mean = np.where(confounded, np.nan, mean)
        spread = np.select([overall == OK, overall == FIXED], [spread, 0.0], np.nan)
        quantile, alone = self.best._quantile(alpha), len(found) == 1
        limits = (
            found[0].wald(quantile) if alone else symmetric_limits(mean, spread, quantile, "logit")
        )
        return estimate_table(labels, mean, spread, limits, overall)

    def plot(self, *, top: int = 12, ax: Any = None) -> Any:
        """Plot the weights of the `top` best models, on `ax` if given, and return the Axes."""
        labels = [[f"{n}({f})" for n, f in r.model.formulas.items()] for r in self.results]
        return plots.weights(labels[:top], self._weights[:top], CRITERIA[self.criterion], ax)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3f}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3f}".format)


def _note(results: RateResults) -> str:
    flags = {
        "boundary": results._geometry.boundary.size,
        "confounded": results._confounded.any(),
    }
    return ", ".join(flag for flag, found in flags.items() if found)


def _fit_one(data: CaptureData, options: Mapping[str, Any], formulas: tuple[Any, Any]) -> Any:
    try:
        results = CJS(data, *formulas, **options)._refit()
    except (ValueError, ArithmeticError, MemoryError) as error:
        return error
    # A set of large models would not fit in memory, and a worker need not send the data back.
    _ = results._fingerprint, results._cautions
    results.model._forget()
    results.model.capture_data = None  # type: ignore[assignment]
    return results


def fit_models(
    data: Data,
    phi: str | Sequence[str] = "1",
    p: str | Sequence[str] = "1",
    *,
    criterion: str | None = None,
    c_hat: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> ModelSet:
    """Fit every pairing of some formulas for phi and for p, and rank the models.

    Parameters
    ----------
    data : CaptureData, DataFrame or path
    phi, p : str or list of str
    criterion, c_hat
        As for `ModelSet`.
    n_jobs : int, optional
        As in joblib; -1 uses all cores. It does not change the result.
    progress : bool
        Show a bar once the work has taken two seconds.
    **options
        As for `CJS.from_formula`: links, fixed values, `subset`, and the options of the data.

    Returns
    -------
    ModelSet
        A model that fails is noted in its table, with a warning. If all fail, the first error is
        raised.
    """
    own = {name: options.pop(name) for name in inspect.signature(CJS).parameters if name in options}
    data = as_capture_data(data, options)
    lists = [[given] if isinstance(given, str | int) else list(given) for given in (phi, p)]
    if not all(isinstance(formula, str | int) for given in lists for formula in given):
        raise TypeError("phi and p take formulas. Fit index tables one by one, and use ModelSet.")
    lists = [
        [right_side(f, name) for f in given]
        for name, given in zip(("phi", "p"), lists, strict=True)
    ]
    if not (pairs := list(product(*map(dict.fromkeys, lists)))):
        raise ValueError("phi and p each need at least one formula.")
    found = run(partial(_fit_one, data, own), pairs, n_jobs, progress, "Fitting")
    fitted = [results for results in found if not isinstance(results, Exception)]
    if not fitted:
        raise found[0]
    for results in fitted:
        results.model.capture_data = data
    models = ModelSet(fitted, criterion=criterion, c_hat=c_hat)
    failures = [(pair, e) for pair, e in zip(pairs, found, strict=True) if isinstance(e, Exception)]
    if failures:
        models._add_failures([({"phi": phi, "p": p}, str(error)) for (phi, p), error in failures])
    warnings: dict[str, type[Warning]] = {}
    for _, error in failures:
        category = DataWarning if isinstance(error, ValueError) else ConvergenceWarning
        warnings[f"A model failed, and has no weight in the table: {error}"] = category
    warnings |= {caution: DataWarning for results in fitted for caution in results._cautions}
    for message, category in warnings.items():
        warn(message, category)
    return models
