"""Results on the scale of probabilities, and the summary. CJS, MixedCJS and TagLoss share them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smcjs._core.arrays import Array
from smcjs._core.geometry import BOUNDARY, CONFOUNDED, FIXED, OK, STATUS
from smcjs._core.profile import Profile
from smcjs._errors import BoundaryWarning, ConfoundingWarning, check_choice, listing, warn
from smcjs._model import comparison, delta
from smcjs._model.base import as_frame
from smcjs._model.coefficients import CoefficientResults
from smcjs._model.plot_methods import PlotMethods
from smcjs._model.prediction import Estimates, Prediction, estimate_table, estimates
from smcjs._model.summary import Block, Report, facts, number
from smcjs._parallel import one_thread


class RateResults(PlotMethods, CoefficientResults):
    """The results of a fit.

    Attributes
    ----------
    params : Series
        The coefficients. Where `status` is not "ok", the value is one of many that fit as well.
    llf : float
        ln L, without the multinomial constant.
    nobs : float
        The number of releases.
    n_estimable : int
        The number of parameters that the model's structure allows to be estimated.
    converged : bool
    c_hat, c_hat_df : float
        As set by `with_c_hat`; 1 and None at first.
    """

    @cached_property
    def deviance(self) -> float:
        """Twice the drop in ln L from the saturated model."""
        self.model._need_data()
        return max(2 * (self.model._saturated_loglike() - self.llf), 0.0)

    @cached_property
    def _counts(self) -> list[tuple[str, str]]:
        return self.model._counts()

    @cached_property
    def _fingerprint(self) -> Array:
        return self.model._fingerprint()

    @cached_property
    def _cells(self) -> dict[str, pd.DataFrame]:
        return {}

    def _frame(self, which: str, exog: Any) -> pd.DataFrame:
        if exog is not None:
            return as_frame(exog)
        if which not in self._cells:
            self._cells[which] = self.model._cells(which)
        return self._cells[which]

    @property
    def _effects(self) -> Array:
        """The coefficients, followed by any random effects."""
        return self.params.to_numpy()

    def _columns(self, which: str) -> slice | Array:
        """Give the places of a rate's columns among `_effects`."""
        return self.model._parts[which]

    def _rows(self, which: str, frame: pd.DataFrame) -> Iterator[tuple[Array, Array]]:
        """Yield, piece by piece, the contrasts that give a rate's linear predictor."""
        for own, fixed in self.model._predictor(which).rows(frame):
            rows = np.zeros((len(own), len(self._effects)))
            rows[:, self._columns(which)] = own
            yield rows, fixed

    def _estimates(self, which: str, frame: pd.DataFrame) -> Estimates:
        pieces = []
        for rows, fixed in self._rows(which, frame):
            se = np.linalg.norm(self._spread(rows), axis=1)
            pieces.append((rows @ self._effects, se, self._geometry.status(rows), fixed))
        return estimates(self._scales[which], *map(np.concatenate, zip(*pieces, strict=True)))

    def probabilities(
        self,
        which: str | None = None,
        exog: Any = None,
        *,
        interval: str = "wald",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give a rate on the scale of probabilities.

        Parameters
        ----------
        which : str, optional
            "phi" or "p", or a rate of `TagLoss`; by default survival.
        exog : DataFrame or dict, optional
            Values of the formula's variables. By default their distinct values in the data, with
            any individual covariate that has over 20 values held at its mean.
        interval : {"wald", "profile", "lognormal"}
            Back-transformed from the link scale; from the profile likelihood, which also serves
            an estimate of 0 or 1; or the log-normal interval of Lebreton et al. (1992).
        alpha : float

        Returns
        -------
        DataFrame
            The variables, then ``estimate``, ``se``, ``lower``, ``upper`` and ``status``: "ok",
            "boundary" (no error), "confounded" (no estimate) or "fixed".
        """
        check_choice("interval", interval, ("wald", "profile", "lognormal"))
        which = self.model._rate(which).name
        frame, quantile = self._frame(which, exog), self._quantile(alpha)
        found = self._estimates(which, frame)
        if interval == "profile":
            rows = np.concatenate([rows for rows, _ in self._rows(which, frame)])
            ends = np.column_stack(found.scale.link.branch(found.eta))
            low, high = self._profile_limits(rows, found.status, quantile, ends).T
            limits = found.limits(np.nan_to_num(low), np.nan_to_num(high), (OK, BOUNDARY))
        else:
            limits = found.wald(quantile) if interval == "wald" else found.lognormal(quantile)
        return estimate_table(frame, found.value, found.se, limits, found.status)

    def cov_probabilities(self, *which: str) -> pd.DataFrame:
        """Give the covariance of the rows of `probabilities`, by the delta method.

        Parameters
        ----------
        *which : str
            The rates; by default all.

        Returns
        -------
        DataFrame
            Labelled as in ``phi[sex=male, time=1982]``. NaN where there is no standard error.
        """
        spreads, labels = [], []
        for name in which or self.model._rates:
            frame = self._frame(self.model._rate(name).name, None)
            found = self._estimates(name, frame)
            rows = np.concatenate([rows for rows, _ in self._rows(name, frame)])
            slope = np.where(np.isnan(found.se), np.nan, found.scale.link.rate(found.eta).slope)
            spreads.append(self._spread(rows) * slope[:, None])
            texts = [", ".join(f"{c}={frame[c].iloc[i]}" for c in frame) for i in range(len(frame))]
            labels += [f"{name}[{text}]" if text else name for text in texts]
        spread = np.concatenate(spreads)
        return pd.DataFrame(spread @ spread.T, labels, labels)

    def predict(self, exog: Any = None, which: str | None = None) -> pd.Series:
        """Give the ``estimate`` column of `probabilities`, with the index of `exog`."""
        return self.probabilities(which, exog)["estimate"]

    def get_prediction(self, exog: Any = None, which: str | None = None) -> Prediction:
        """Predict probabilities, with standard errors and intervals.

        Parameters
        ----------
        exog, which
            As in `probabilities`.

        Returns
        -------
        Prediction
        """
        which = self.model._rate(which).name
        frame = self._frame(which, exog)
        return Prediction(self._estimates(which, frame), self._quantile, frame.index)

    def conf_int(self, alpha: float = 0.05, *, interval: str = "wald") -> pd.DataFrame:
        """Give confidence limits for the coefficients.

        Parameters
        ----------
        alpha : float
        interval : {"wald", "profile"}
            A profile limit is infinite where the likelihood never falls far enough.

        Returns
        -------
        DataFrame
            Lower and upper limits, in columns 0 and 1.
        """
        check_choice("interval", interval, ("wald", "profile"))
        quantile, n = self._quantile(alpha), len(self.params)
        if interval == "profile":
            ends = np.tile([-np.inf, np.inf], (n, 1))
            limits = self._profile_limits(np.eye(n), self._status, quantile, ends)
        else:
            limits = self.params.to_numpy()[:, None] + np.outer(self.bse, [-quantile, quantile])
        return pd.DataFrame(limits, self.params.index)

    def _profile(self, contrast: Array) -> Profile:
        if self.cov_type != "nonrobust":
            raise ValueError("A profile ignores sandwich errors. Fit without cov_type to use one.")
        if not self.converged:
            raise ValueError("A profile needs the maximum, and the fit did not converge.")
        geometry = self._geometry
        internal = contrast @ geometry.basis.outward
        ordinary = geometry.status(contrast[None])[0] == OK
        se = float(np.linalg.norm(internal @ geometry.root)) if ordinary else np.inf
        awkward = bool(geometry.boundary.size or geometry.flat.size)
        return Profile(self.model._likelihood, self._z, internal, se, awkward)

    def _profile_limits(self, rows: Array, status: Array, quantile: float, ends: Array) -> Array:
        limits, cut = np.full((len(rows), 2), np.nan), quantile**2 * self.c_hat
        known: dict[bytes, list[float]] = {}
        with one_thread():
            for i in np.flatnonzero((status != CONFOUNDED) & (status != FIXED)):
                if not rows[i].any():
                    limits[i] = 0.0
                    continue
                if (key := rows[i].tobytes()) not in known:
                    profile = self._profile(rows[i])
                    known[key] = [
                        profile.limit(cut, -1, ends[i, 0]),
                        profile.limit(cut, 1, ends[i, 1]),
                    ]
                limits[i] = known[key]
        return limits

    def delta_method(
        self,
        func: Callable[..., Any],
        *,
        exog: Mapping[str, Any] | None = None,
        link: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate any smooth function of the probabilities or the coefficients.

        Parameters
        ----------
        func : callable
            Its arguments are named for what it needs: ``phi`` and ``p``, each a Series indexed
            by the formula's variables (a number if there are none), or ``params``. It returns a
            number, a sequence, a Series or a dict: ``lambda phi, p: phi[1986] * p[1987]``.
        exog : dict, optional
            New data for some rates, as in ``{"phi": frame}``. The Series then has that index.
        link : {None, "log", "logit"}
            The scale on which the interval is symmetric; by default the function's own.
        alpha : float

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``status``. A function of confounded
            probabilities is "ok" if the data determine it, as they do that product.
        """
        return delta.delta_method(self, func, exog or {}, link, self._quantile(alpha))

    def compare_lr_test(
        self, restricted: RateResults, *, alternative: str = "two-sided", contrast: Any = None
    ) -> tuple[float, float, int]:
        """Test a smaller model against this one by the likelihood ratio, divided by c-hat.

        Parameters
        ----------
        restricted : results
            Of a model that is nested in this one, fitted to the same data.
        alternative : {"two-sided", "larger", "smaller"}
            For one degree of freedom: the expected sign of the extra coefficient.
        contrast : str, optional
            The constraint that gives the restricted model, such as "phi.a - phi.b = 0", whose left
            side is larger or smaller. By default the extra coefficient is 0.

        Returns
        -------
        statistic, pvalue, df

        Raises
        ------
        ValueError
            If the data differ or the models are not nested.
        """
        return comparison.lr_test(self, restricted, alternative, contrast)

    def compare_f_test(self, restricted: RateResults) -> tuple[float, float, int]:
        """Test a smaller model by F = drop in deviance / df / c-hat, on the df of c-hat.

        Parameters
        ----------
        restricted : results
            Of a model that is nested in this one, fitted to the same data.

        Returns
        -------
        statistic, pvalue, df
        """
        return comparison.f_test(self, restricted)

    def _problems(self) -> list[tuple[type[Warning], str]]:
        problems: list[tuple[type[Warning], str]] = []
        if not self.converged:
            message = "The search did not converge, so no figure here can be trusted."
            problems.append((ConvergenceWarning, f"{message} Raise maxiter or simplify the model."))
        if len(names := self.params.index[self._status == CONFOUNDED]):
            message = f"The data cannot separate these coefficients: {listing(names, 6)}."
            advice = "probabilities() shows which probabilities are still estimable."
            problems.append((ConfoundingWarning, f"{message} {advice}"))
        if self._geometry.boundary.size:
            names = self.params.index[self._status == BOUNDARY]
            message = "Some estimates are on a boundary"
            message += (
                f", which leaves no standard error for: {listing(names, 6)}." if len(names) else "."
            )
            advice = "Other errors take them as known. Profile intervals allow for this."
            problems.append((BoundaryWarning, f"{message} {advice}"))
        return problems

    def _announce(self, disp: bool = False) -> None:
        if disp:
            outcome = "Converged" if self.converged else "Not converged"
            steps = self.mle_retvals["iterations"]
            print(f"{outcome} after {steps} iterations; ln L = {self.llf:.6f}")
        for category, message in self._problems():
            warn(message, category)

    def _notes(self) -> list[str]:
        notes = [message for _, message in self._problems()]
        for name, rate in self.model._rates.items():
            notes += [f"{name} is fixed at {rate.fixes}."] if rate.fixes.values else []
        if self.c_hat != 1:
            df = "" if self.c_hat_df is None else f" on {self.c_hat_df:g} df"
            notes.append(f"Variances are multiplied by c-hat = {self.c_hat:.4g}{df}.")
        if self.c_hat > 3:
            notes.append("A c-hat above 3 suggests a wrong model rather than overdispersion.")
        if self.cov_type != "nonrobust":
            notes.append(self.cov_kwds["description"])
        return [*notes, *self._model_notes]

    @cached_property
    def _model_notes(self) -> list[str]:
        return self.model._notes()

    def _fit_facts(self) -> list[tuple[str, str]]:
        figures = {"Log-Likelihood:": self.llf, "Deviance:": self.deviance}
        if self.c_hat == 1:
            figures |= {"AIC:": self.aic, "AICc:": self.aicc, "BIC:": self.bic}
        else:
            figures |= {"c-hat:": self.c_hat, "QAIC:": self.qaic, "QAICc:": self.qaicc}
        return [(label, f"{value:.3f}") for label, value in figures.items()]

    def _blocks(self, names: Sequence[str] | None, alpha: float) -> list[Block]:
        letter = "t" if self.use_t else "z"
        header = [
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        limits = self.conf_int(alpha).to_numpy()
        figures = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues, limits])
        rows = [
            [name, number(b), number(se), f"{z:.3f}", f"{p:.3f}", number(low, 3), number(high, 3)]
            if status == OK
            else [name, STATUS[status], *[""] * 5]
            for name, status, (b, se, z, p, low, high) in zip(
                self.params.index if names is None else names, self._status, figures, strict=True
            )
        ]
        return [
            Block([f"{name} ({rate.link.name})", *header], rows[self.model._parts[name]], "lrrrrrr")
            for name, rate in self.model._rates.items()
            if rate.formula.columns
        ]

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Summarise the fit, with notes on anything suspect.

        Parameters
        ----------
        yname : str, optional
            A name for the data, shown in the first table.
        xname : list of str, optional
            Other names for the coefficients.
        title : str, optional
        alpha : float

        Returns
        -------
        Summary
            As in statsmodels, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        left = [("Dep. Variable:", yname)] if yname else []
        left += [(f"{name}:", text) for name, text in self.model.formulas.items()]
        right = [*self._fit_facts(), ("No. Estimable:", str(self.n_estimable))]
        right += [("Converged:", str(self.converged))]
        blocks = [facts([*left, *self._counts], right), *self._blocks(xname, alpha)]
        return Report(title or f"{self.model._title} Results", blocks, self._notes())

    def remove_data(self) -> None:
        """Drop the data, to make a small pickle. Other results of the model keep theirs.

        The summary, tests of coefficients and probabilities with Wald intervals still work.
        """
        if self.model._has_data:
            _ = self.summary(), self._fingerprint, [self._frame(w, None) for w in self.model._rates]
            self.model = self.model._without_data()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}, -2 ln L = {-2 * self.llf:.3f}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
