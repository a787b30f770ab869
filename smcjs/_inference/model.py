"""What CJS, MixedCJS and TagLoss share: a statsmodels model whose rates follow formulas."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from patsy import DesignInfo, PatsyError
from statsmodels.base.model import GenericLikelihoodModel

from smcjs._data.capture_data import CaptureData
from smcjs._design.rates import RateSpec
from smcjs._errors import DataError, check_choice, listing
from smcjs._inference.optimisers import OTHER_METHODS, WhitenedModel, optimiser_options
from smcjs._numerics.arrays import Array
from smcjs._numerics.basis import Basis
from smcjs._numerics.geometry import Structure
from smcjs._numerics.likelihood import Likelihood, Value
from smcjs._numerics.optimise import MAXITER, Callback, Optimum, climb
from smcjs._numerics.search import best_optimum
from smcjs._parallel import one_thread


def unsupported(name: str, reason: str) -> Callable[..., Any]:
    """Make a method that refuses, for one that statsmodels would get wrong."""

    def refuse(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(f"{name} is not available: {reason}")

    refuse.__name__, refuse.__doc__ = name, f"Not available: {reason}"
    return refuse


def check_arguments(formulas: Iterable[Any], options: Collection[str]) -> None:
    """Explain the habits of statsmodels' `from_formula` that do not carry over."""
    for given in formulas:
        histories = isinstance(given, pd.DataFrame) and not all(map(is_numeric_dtype, given.dtypes))
        if histories or isinstance(given, CaptureData | os.PathLike):
            raise TypeError(
                "The formulas come first, one for each rate, so name the data: "
                'from_formula("sex", data=data).'
            )
    if "missing" in options:
        raise TypeError(
            "missing= is not available: models of different animals cannot be compared, so none is "
            'dropped for you. Fill the gaps, or give every model subset="mass.notna()".'
        )


class RateModel(GenericLikelihoodModel):
    """A model with a linear predictor for each of its rates."""

    _title: str
    _rebuilt: tuple[str, ...] = ("_whole", "_likelihood")  # left out of pickles
    _holds_data: tuple[str, ...] = ()  # removed by remove_data
    _bases: Sequence[Basis] | None = None
    _has_data = True
    _constraint: tuple[Array, Array] | None = None  # rows @ params = values

    def __init__(self, rates: Sequence[RateSpec], weights: Array, nobs: float) -> None:
        super().__init__(pd.Series(weights, name="capture history", copy=False))
        self._rates = {rate.name: rate for rate in rates}
        names = [f"{rate.name}.{column}" for rate in rates for column in rate.formula.columns]
        self.data.xnames, self.data.ynames = names, "capture history"
        self.nparams = len(names)
        self.nobs = int(nobs) if float(nobs).is_integer() else float(nobs)
        ends = np.cumsum([0, *(len(rate.formula.columns) for rate in rates)])
        self._parts = {r.name: slice(int(ends[i]), int(ends[i + 1])) for i, r in enumerate(rates)}

    def _build_likelihood(self) -> Likelihood:
        raise NotImplementedError

    def _cells(self, which: str, listed: Sequence[str] = ()) -> pd.DataFrame:
        """List the distinct values of a rate's variables; continuous ones only if `listed`."""
        raise NotImplementedError

    def _joint_cells(
        self, which: str, models: Sequence[RateModel], listed: Sequence[str] = (), most: int = 0
    ) -> list[pd.DataFrame]:
        """List the distinct cells of several models: a frame of labels, then one for each.

        With `most`, a sample of about so many animals will do.
        """
        raise NotImplementedError

    def _known_alive(self, which: str) -> tuple[pd.DataFrame, Array]:
        """List a rate's cells, and count the animals known to be alive at the start of each."""
        raise NotImplementedError

    def _null(self) -> RateModel:
        """Give the model with constant rates, and this one's links, offsets and fixed values."""
        raise NotImplementedError

    def _refit(self, start_params: Any = None, **options: Any) -> Any:
        """Fit with the defaults and without warnings, as one of many fits."""
        raise NotImplementedError

    def _fingerprint(self) -> Array:
        """Give counts that agree between models of the same data."""
        raise NotImplementedError

    def _saturated_loglike(self) -> float:
        raise NotImplementedError

    def _counts(self) -> list[tuple[str, str]]:
        """Give the lines of a summary that describe the data."""
        raise NotImplementedError

    def _cautions(self) -> list[str]:
        """Say where the model may not be the one that was meant."""
        return [text for rate in self._rates.values() for text in rate.cautions]

    def _notes(self) -> list[str]:
        """Give what a reader of the summary should know about the data."""
        return []

    def _imitating(self, other: Any, params: Array) -> tuple[Likelihood, float]:
        """Give this model's likelihood of the data expected under another, and the other's ln L."""
        raise NotImplementedError

    def _loglike_of(self, other: Any, params: Array) -> float:
        """Give another model's ln L on this one's data."""
        raise NotImplementedError

    def _check_contains(self, smaller: RateModel, estimates: Array) -> None:
        """Refuse a smaller model that this one cannot imitate.

        This one is fitted to the data expected under the smaller at a generic point. That judges
        links, fixed values, index tables and confounding alike, which comparing terms cannot.
        """
        if type(smaller) is not type(self):
            raise ValueError(f"{smaller!r} is not nested in {self!r}. Compare them by AIC instead.")
        self._need_data()
        with one_thread():
            params = smaller._likelihood.basis.params(smaller._likelihood.generic())
            try:
                likelihood, target = self._imitating(smaller, params)
                same = self._reads_as(smaller, estimates)
            except DataError as error:
                raise ValueError(
                    f"Cannot tell whether {smaller!r} is nested in {self!r}. Fit both to one "
                    f"data object. ({error})"
                ) from error
            if not same:
                raise ValueError(
                    f"{smaller!r} and {self!r} were fitted to different data: the covariates or "
                    "intervals differ. Fit both to one data object."
                )
            likelihood = self._constrained(likelihood)
            reached = climb(likelihood, likelihood.start).at.value
            if reached < target - 1e-5:
                reached = best_optimum(likelihood).at.value
        if reached < target - 1e-5:
            raise ValueError(
                f"{smaller!r} is not nested in {self!r}, so a likelihood-ratio test is not valid. "
                "Compare them by AIC instead."
            )

    def _reads_as(self, other: Any, effects: Array) -> bool:
        """Tell whether another model has the same ln L on this one's data as on its own."""
        return bool(np.isclose(self._loglike_of(other, effects), other.loglike(effects), 1e-9, 0))

    def _source(self) -> tuple[object, Array]:
        """Give the object that holds the variables, and the intervals."""
        raise NotImplementedError

    def _extra_variances(self, smaller: RateModel) -> bool:
        """Tell whether a nested model puts a variance of this one on its boundary."""
        return False

    def _by_observation(self, likelihood: Any, z: Array, order: int) -> Array:
        raise NotImplementedError

    def _scores_by_animal(self, z: Array) -> tuple[Array, Array]:
        """Give the weighted scores of independent units, and the weights."""
        weights = self.freq_weights
        return self._by_observation(self._likelihood, z, 1), weights

    def _clusters(self, groups: Any) -> Array:
        """Give the cluster of each unit."""
        raise NotImplementedError(f"{type(self).__name__} has no cluster-robust errors.")

    @cached_property
    def _whole(self) -> Likelihood:
        """The likelihood without any constraint."""
        self._need_data()
        likelihood = self._build_likelihood()
        self._bases = likelihood.bases
        return likelihood

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._constrained(self._whole)

    def _constrained(self, likelihood: Likelihood) -> Likelihood:
        return likelihood if self._constraint is None else likelihood.constrained(*self._constraint)

    def _linear_constraints(self, hypothesis: Any) -> tuple[Array, Array]:
        names = list(self.exog_names)
        try:
            parsed = DesignInfo(names).linear_constraint(hypothesis)
        except (PatsyError, ValueError) as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe coefficients: {listing(names, 40)}."
            ) from None
        return parsed.coefs, parsed.constants[:, 0]

    def _constraint_text(self) -> str:
        assert self._constraint is not None
        equations = []
        for row, value in zip(*self._constraint, strict=True):
            terms = (
                f"{'+' if x > 0 else '-'} {f'{abs(x):g} ' * (abs(x) != 1)}{name}"
                for x, name in zip(row.tolist(), self.exog_names, strict=True)
                if x
            )
            equations.append(f"{' '.join(terms).removeprefix('+ ')} = {value:g}")
        return "; ".join(equations)

    def _with_constraint(self, rows: Array, values: Array) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("_structure", None)
        if self._constraint is not None:
            rows, values = (
                np.vstack([self._constraint[0], rows]),
                np.append(self._constraint[1], values),
            )
        other._constraint = rows, values
        return other

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_options: Any
    ) -> Any:
        """Fit under linear equality constraints on the coefficients.

        Parameters
        ----------
        constraints : str, array_like or tuple
            For example ``"phi.time[T.1982] = phi.time[T.1983]"``; any form that `t_test` takes.
        start_params, **fit_options
            As for `fit`.

        Returns
        -------
        results
            With every coefficient. One that the constraints determine is "fixed".
        """
        model = self._with_constraint(*self._linear_constraints(constraints))
        return model.fit(start_params=start_params, **fit_options)

    @cached_property
    def _structure(self) -> Structure:
        return Structure.of(self._likelihood.unit_information(self._likelihood.generic()))

    def _need_data(self) -> None:
        if not self._has_data:
            raise ValueError("This needs the data, which remove_data() took away. Fit again.")

    def _forget(self) -> None:
        """Free what can be rebuilt from the data."""
        for name in self._rebuilt:
            self.__dict__.pop(name, None)

    def _without_data(self) -> RateModel:
        slim = copy.copy(self)  # which leaves out what is rebuilt
        slim.data = copy.copy(self.data)
        for name in self._holds_data:
            setattr(slim, name, None)
        slim.endog = slim.data.endog = slim.data.orig_endog = None
        slim._has_data = False
        return slim

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in self._rebuilt}

    def __repr__(self) -> str:
        formulas = ", ".join(f"{name}={text!r}" for name, text in self.formulas.items())
        return f"{type(self).__name__}({formulas}{', constrained' * bool(self._constraint)})"

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each rate."""
        return {name: rate.formula.text for name, rate in self._rates.items()}

    @property
    def start_params(self) -> Array:
        """The coefficients that `fit` starts from by default."""
        return self._likelihood.basis.params(self._likelihood.start)

    @property
    def freq_weights(self) -> Array:
        """The animals in each observation, which statsmodels' sandwich functions read."""
        self._need_data()
        return self.endog

    def _rate(self, which: str | None) -> RateSpec:
        which = next(iter(self._rates)) if which is None else which
        check_choice("which", which, self._rates)
        return self._rates[which]

    def _predictor(self, which: str) -> RateSpec:
        """Give a rate with any random effects, as predictions use it."""
        return self._rates[which]

    def _as_params(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"Expected {len(names)} finite coefficients, as in exog_names.")
        return values

    def _internal(self, params: Any) -> Array:
        return self._whole.basis.point(self._as_params(params))

    def _evaluate(self, params: Any, order: int) -> Value:
        at = self._whole.evaluate(self._internal(params), order)
        if order and not np.isfinite(at.value):
            size = self._whole.size
            return Value(at.value, np.full(size, np.nan), np.full((size, size), np.nan))
        return at

    def loglike(self, params: Any) -> float:
        """Give ln L, without the multinomial constant; -inf if a probability is out of range."""
        return self._evaluate(params, 0).value

    def nloglike(self, params: Any) -> float:
        """Give -ln L."""
        return -self.loglike(params)

    def score(self, params: Any) -> Array:
        """Give the gradient of ln L."""
        return self._evaluate(params, 1).gradient @ self._whole.basis.inward

    def hessian(self, params: Any) -> Array:
        """Give the second derivatives of ln L."""
        inward = self._whole.basis.inward
        return inward.T @ self._evaluate(params, 2).hessian @ inward

    def information(self, params: Any) -> Array:
        """Give the expected information, given the numbers released."""
        inward = self._whole.basis.inward
        return inward.T @ self._whole.information(self._internal(params)) @ inward

    def loglikeobs(self, params: Any) -> Array:
        """Give each observation's ln L times its frequency, so that they sum to `loglike`.

        An observation is a history, a cell of a table, or a group of counts.
        """
        return self._by_observation(self._whole, self._internal(params), 0)

    def score_obs(self, params: Any) -> Array:
        """Give the gradient of each element of `loglikeobs`, as rows."""
        return (
            self._by_observation(self._whole, self._internal(params), 1) @ self._whole.basis.inward
        )

    def predict(self, params: Any, exog: Any = None, which: str | None = None) -> Array:
        """Give the probabilities that any coefficients imply, estimable or not.

        Parameters
        ----------
        params : array_like
            Coefficients, as in `exog_names`.
        exog : DataFrame, optional
            Values of the variables; by default their distinct values in the data.
        which : str, optional
            The rate; by default survival.

        Returns
        -------
        ndarray
        """
        rate = self._rate(which)
        frame = self._cells(rate.name) if exog is None else as_frame(exog)
        return rate.probabilities(
            rate.on_frame(frame), self._as_params(params)[self._parts[rate.name]]
        )[0]

    def _maximise(
        self,
        start_params: Any,
        method: str,
        maxiter: int | None,
        callback: Callback,
        n_starts: int | None,
        options: Mapping[str, Any],
    ) -> Optimum:
        """Find the optimum by Newton's method or by one of statsmodels' optimisers."""
        check_choice("method", method, ("newton", *OTHER_METHODS))
        likelihood = self._likelihood
        own = method == "newton" or not likelihood.size
        options = optimiser_options(options, n_starts, passed_on=not own)
        z, report = self._first_point(start_params), self._reporter(callback)
        if own:
            limit = MAXITER if maxiter is None else maxiter
            return best_optimum(likelihood, z, limit, report, n_starts)
        whitened = WhitenedModel(likelihood, self.nobs, z)
        return whitened.maximise(method, maxiter, report, n_starts, options)

    def _reporter(self, callback: Callback) -> Callback:
        basis = self._likelihood.basis
        return None if callback is None else lambda z: callback(basis.params(z))

    def _first_point(self, start_params: Any) -> Array:
        likelihood = self._likelihood
        if start_params is None:
            return likelihood.start
        if not likelihood.allows(z := likelihood.basis.point(self._as_params(start_params))):
            raise ValueError("start_params give probabilities outside 0 to 1. Leave them out.")
        return z

    expandparams = unsupported("expandparams", "fix probabilities with the fix_ arguments.")
    reduceparams = unsupported("reduceparams", "fix probabilities with the fix_ arguments.")
    hessian_factor = unsupported("hessian_factor", "the rates of different intervals interact.")


def as_frame(exog: Any) -> pd.DataFrame:
    """Take new data as a frame, a mapping of columns, or one row."""
    if isinstance(exog, pd.Series):
        exog = exog.to_dict()
    if isinstance(exog, Mapping):
        scalars = all(np.ndim(value) == 0 for value in exog.values())
        exog = pd.DataFrame(dict(exog), index=[0] if scalars else None)
    if not isinstance(exog, pd.DataFrame):
        raise TypeError(f"New data must be a DataFrame or a dict; got {type(exog).__name__}.")
    if not len(exog):
        raise ValueError("The new data have no rows.")
    return exog
