"""Results on the scale of probabilities, and the summary. CJS, MixedCJS and TagLoss share them."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import IO, Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smcjs._design.classes import Classes, classify
from smcjs._design.rates import Rows
from smcjs._errors import (
    BoundaryWarning,
    ConfoundingWarning,
    DataWarning,
    check_choice,
    listing,
    warn,
)
from smcjs._inference import comparison, delta, margins
from smcjs._inference.coefficients import CoefficientResults
from smcjs._inference.model import as_frame
from smcjs._inference.plotting import PlotMethods
from smcjs._inference.prediction import Estimates, Prediction, estimate_table, estimates
from smcjs._inference.summary import Block, Report, Report2, facts, number
from smcjs._numerics.arrays import Array
from smcjs._numerics.geometry import BOUNDARY, CONFOUNDED, FIXED, OK, STATUS, UNREPLICATED
from smcjs._numerics.profile import Profile
from smcjs._numerics.search import SAME_PEAK, disagree, is_small
from smcjs._parallel import one_thread, pickled

FEW_CLUSTERS = 30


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
    def _cells(self) -> dict[Any, pd.DataFrame]:
        return {}

    def _frame(self, which: str, exog: Any) -> pd.DataFrame:
        if exog is not None:
            return as_frame(exog)
        if which not in self._cells:
            self._cells[which] = self.model._cells(which)
        return self._cells[which]

    def _classes(self, which: str, exog: Any) -> tuple[Classes, pd.DataFrame]:
        """Give a rate's classes, and a cell of each."""
        rate, frame = self.model._predictor(which), self._frame(which, exog)
        if exog is None and set(frame.attrs.get("held", ())) & set(rate.classed):
            if (which, "classes") not in self._cells:
                self._cells[which, "classes"] = self.model._cells(which, rate.classed)
            frame = self._cells[which, "classes"]
        return classify(frame, [rate], [frame]), frame

    def _labelled_cells(
        self, which: str, exog: Any, by_class: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Give the labels of a table's rows, and the cells that they stand for."""
        if not by_class:
            return (self._frame(which, exog),) * 2
        classes, frame = self._classes(which, exog)
        classes = classes.merged()
        return classes.labels, frame.iloc[classes.example]

    @property
    def _effects(self) -> Array:
        """The coefficients, followed by any random effects."""
        return self.params.to_numpy()

    def _columns(self, which: str) -> slice | Array:
        """Give the places of a rate's columns among `_effects`."""
        return self.model._parts[which]

    def _rows(self, which: str, frame: pd.DataFrame) -> Iterator[Rows]:
        """Yield, piece by piece, the contrasts that give a rate's linear predictor."""
        for own in self.model._predictor(which).rows(frame):
            matrix = np.zeros((len(own.matrix), len(self._effects)))
            matrix[:, self._columns(which)] = own.matrix
            yield own._replace(matrix=matrix)

    def _estimates(self, which: str, frame: pd.DataFrame) -> Estimates:
        pieces = []
        for rows, offset, fixed in self._rows(which, frame):
            eta, se = rows @ self._effects + offset, np.linalg.norm(self._spread(rows), axis=1)
            pieces.append((eta, se, self._status_of(rows), self._geometry.runs_away(rows), fixed))
        return estimates(self._scales[which], *map(np.concatenate, zip(*pieces, strict=True)))

    def probabilities(
        self,
        which: str | None = None,
        exog: Any = None,
        *,
        interval: str = "wald",
        alpha: float = 0.05,
        by_class: bool = False,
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
        by_class : bool
            Give a row for each distinct value of the formula's terms, with labels such as
            "Age < 1", in place of one for each value of its variables.

        Returns
        -------
        DataFrame
            The variables, then ``estimate``, ``se``, ``lower``, ``upper`` and ``status``: "ok",
            "boundary" (no error), "confounded" (no estimate), "fixed" or, with sandwich errors,
            "unreplicated" (no error). ``attrs["held"]`` has the variables held at their means.
        """
        check_choice("interval", interval, ("wald", "profile", "lognormal"))
        which, quantile = self.model._rate(which).name, self._quantile(alpha)
        labels, frame = self._labelled_cells(which, exog, by_class)
        found = self._estimates(which, frame)
        if interval == "profile":
            rows = Rows.joined(self._rows(which, frame))
            ends = np.column_stack(found.scale.link.branch(found.eta))
            low, high = self._profile_limits(
                rows.matrix, rows.offset, found.status, quantile, ends
            ).T
            limits = found.limits(np.nan_to_num(low), np.nan_to_num(high), ~np.isnan(low))
        else:
            limits = found.wald(quantile) if interval == "wald" else found.lognormal(quantile)
        return estimate_table(labels, found.value, found.se, limits, found.status)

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
            rows = Rows.joined(self._rows(name, frame)).matrix
            slope = np.where(np.isnan(found.se), np.nan, found.scale.link.slope(found.eta))
            spreads.append(self._spread(rows) * slope[:, None])
            texts = [", ".join(f"{c}={frame[c].iloc[i]}" for c in frame) for i in range(len(frame))]
            labels += [f"{name}[{text}]" if text else name for text in texts]
        spread = np.concatenate(spreads)
        return pd.DataFrame(spread @ spread.T, labels, labels)

    def predict(
        self,
        exog: Any = None,
        which: str | None = None,
        *,
        linear: bool = False,
        transform: bool = True,
    ) -> pd.Series:
        """Give the estimates of `get_prediction`, with the index of `exog`."""
        table = self.get_prediction(exog, which, linear=linear, transform=transform).summary_frame()
        return table["predicted"].rename("estimate")

    def get_prediction(
        self,
        exog: Any = None,
        which: str | None = None,
        *,
        linear: bool = False,
        transform: bool = True,
    ) -> Prediction:
        """Predict probabilities, with standard errors and intervals.

        Parameters
        ----------
        exog, which
            As in `probabilities`. As for a GLM, `which` may also be "mean" or "linear": survival
            as a probability, or on the scale of its link.
        linear : bool
            Predict any rate on the scale of its link.
        transform : bool
            Must be True: `exog` holds the variables, and not the columns of a design.

        Returns
        -------
        Prediction
        """
        if not transform:
            raise NotImplementedError(
                "transform=False is not available: exog holds the variables. For rows of a design, "
                "use t_test."
            )
        name = self.model._rate(None if which in ("mean", "linear") else which).name
        frame, linear = self._frame(name, exog), linear or which == "linear"
        return Prediction(self._estimates(name, frame), self._quantile, frame, linear)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        which: str | None = None,
    ) -> margins.Margins:
        """Give the effect of each column on the scale of probabilities, as for a GLM.

        An observation is an interval that starts with the animal known to be alive. Errors are by
        the delta method.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            The mean of the effects over the observations, or the effect at one row of the design.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, or an elasticity.
        atexog : dict, optional
            Values at which to hold some columns, by name or by position within the rate.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1; for a factor, from its reference level.
        count : bool
            For a column of whole numbers, give the mean change over one step down and one up.
        which : str, optional
            The rate; by default survival.

        Returns
        -------
        Margins
        """
        which = self.model._rate(which).name
        return margins.marginal_effects(self, which, at, method, atexog, dummy, count)

    def _default_residuals(self) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected count of each cell of `residuals()`; for the rates, see `predict`."""
        return self._default_residuals()["expected"]

    @property
    def resid_pearson(self) -> pd.Series:
        """The Pearson residual of each cell of `residuals()`."""
        return self._default_residuals()["pearson"]

    @property
    def resid_deviance(self) -> pd.Series:
        """The deviance residual of each cell of `residuals()`."""
        return self._default_residuals()["deviance"]

    @cached_property
    def _null(self) -> RateResults:
        with one_thread():
            return self.model._null()._refit()

    @property
    def llnull(self) -> float:
        """Ln L with every rate constant, and the same links, offsets and fixed values."""
        return self._null.llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model of `llnull`, divided by c-hat."""
        return 2 * (self.llf - self.llnull) / self.c_hat

    @property
    def llr_pvalue(self) -> float:
        """The P value of `llr`, as `compare_lr_test` gives it; NaN for the null model itself."""
        if self.n_estimable == self._null.n_estimable:
            return np.nan
        return self.compare_lr_test(self._null)[1]

    def _refitted(self, start_params: Array) -> Self | None:
        """Fit again from another start, with the same options; None if that is no better."""
        options = {"cov_type": self.cov_type, "cov_kwds": self._cov_options, "use_t": self._use_t}
        if not self.model._likelihood.allows(self.model._likelihood.basis.point(start_params)):
            return None
        again = self.model._refit(start_params, **options)
        if not again.converged or again.llf < self.llf + 1e-6:
            return None
        again.c_hat, again.scale, again.c_hat_df = self.c_hat, self.scale, self.c_hat_df
        again._peaks = (self._peaks or (self.llf,)) + (again._peaks or (again.llf,))
        return again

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
            limits = self._profile_limits(np.eye(n), np.zeros(n), self._status, quantile, ends)
            limits[self._status == FIXED] = self.params.to_numpy()[self._status == FIXED, None]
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
        likelihood = self.model._likelihood
        doubtful = is_small(likelihood) and (awkward or bool(self._peaks[1:]))
        return Profile(likelihood, self._z, internal, se, awkward, doubtful)

    def _profile_limits(
        self, rows: Array, offset: Array, status: Array, quantile: float, ends: Array
    ) -> Array:
        """Give the limits of rows @ params + offset, which lies between `ends`."""
        limits, cut = np.full((len(rows), 2), np.nan), quantile**2 * self.c_hat
        origin = self._geometry.basis.origin
        known_part = offset + rows[:, : len(origin)] @ origin
        found: dict[bytes, list[float]] = {}
        with one_thread():
            for i in np.flatnonzero((status != CONFOUNDED) & (status != FIXED)):
                low, high = ends[i] - known_part[i]
                if (key := np.append(rows[i], [low, high]).tobytes()) not in found:
                    profile = self._profile(rows[i])
                    found[key] = [profile.limit(cut, -1, low), profile.limit(cut, 1, high)]
                limits[i] = found[key] + known_part[i]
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
        problems += [(DataWarning, caution) for caution in self._cautions]
        if len(names := self.params.index[self._confounded]):
            message = f"The data cannot separate these coefficients: {listing(names, 6)}."
            advice = "probabilities() shows which probabilities are still estimable."
            remedies = (
                text for rate in self.model._rates.values() for text in rate.formula.remedies()
            )
            problems.append((ConfoundingWarning, " ".join([message, advice, *remedies])))
        if self._geometry.boundary.size:
            names = self.params.index[self._status == BOUNDARY]
            message = "Some estimates are on a boundary"
            message += (
                f", which leaves no standard error for: {listing(names, 6)}." if len(names) else "."
            )
            advice = "Other errors take them as known. Profile intervals allow for this."
            problems.append((BoundaryWarning, f"{message} {advice}"))
        if len(names := self.params.index[self._status == UNREPLICATED]):
            message = "one cluster or animal alone determines them, so they have no sandwich error"
            advice = "Use smaller clusters, a random effect, or the default cov_type."
            problems.append((ConfoundingWarning, f"{listing(names, 6)}: {message}. {advice}"))
        if self._robust is not None and (n := self._robust.n_clusters or np.inf) < FEW_CLUSTERS:
            message = (
                f"There are only {n} clusters. With fewer than {FEW_CLUSTERS}, sandwich errors"
            )
            problems.append((DataWarning, f"{message} tend to be too small; try a random effect."))
        return problems

    @property
    def _confounded(self) -> Array:
        """Mark the confounded coefficients, but for those of cells that do not exist."""
        return (self._status == CONFOUNDED) & ~self._geometry.basis.empty

    @cached_property
    def _cautions(self) -> list[str]:
        return self.model._cautions()

    def _announce(self, disp: bool = False) -> None:
        if disp:
            outcome = "Converged" if self.converged else "Not converged"
            steps = self.mle_retvals["iterations"]
            print(f"{outcome} after {steps} iterations; ln L = {self.llf:.6f}")
        for category, message in self._problems():
            warn(message, category)

    def _notes(self) -> list[str]:
        notes = [message for _, message in self._problems()]
        if disagree(self._peaks) and self.converged:
            lower = sum(peak < self.llf - SAME_PEAK for peak in self._peaks)
            notes.append(
                f"The starts disagree: {lower} of {len(self._peaks)} ended at a lower maximum, and "
                "there may be a higher one. Look for it with fit(n_starts=200), or simplify."
            )
        if len(names := self.params.index[self._geometry.basis.empty]):
            notes.append(f"No cell of the data has these coefficients: {listing(names, 6)}.")
        if self.model._constraint is not None:
            notes.append(f"The coefficients are constrained: {self.model._constraint_text()}.")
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
            else [name, number(b), STATUS[status], *[""] * 4]
            if status in (FIXED, UNREPLICATED)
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
        blocks = [self._facts(yname), *self._blocks(xname, alpha)]
        return Report(title or f"{self.model._title} Results", blocks, self._notes())

    def _facts(self, yname: str | None) -> Block:
        left = [("Dep. Variable:", yname)] if yname else []
        left += [(f"{name}:", text) for name, text in self.model.formulas.items()]
        right = [*self._fit_facts(), ("No. Estimable:", str(self.n_estimable))]
        return facts([*left, *self._counts], [*right, ("Converged:", str(self.converged))])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """Summarise the fit in statsmodels' other style, whose ``tables`` are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has the coefficients, with NaN for what the data do not determine.
        """
        letter, shown = "t" if self.use_t else "z", ~np.isin(self._status, (CONFOUNDED, BOUNDARY))
        figures = [
            self.params.where(shown),
            self.bse,
            self.tvalues,
            self.pvalues,
            self.conf_int(alpha),
        ]
        columns = [
            "Coef.",
            "Std.Err.",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        table = pd.DataFrame(np.column_stack(figures), xname or self.params.index, columns)
        title = title or f"{self.model._title} Results"
        more = self._blocks(xname, alpha)[
            sum(bool(r.formula.columns) for r in self.model._rates.values()) :
        ]
        return Report2(title, self._facts(yname), table, more, self._notes(), float_format)

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the results. Nothing is written or removed unless that succeeds.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Call `remove_data` first.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        content = pickled(saved, "These results cannot be saved")
        if isinstance(fname, str | os.PathLike):
            with open(fname, "wb") as file:
                file.write(content)
        else:
            fname.write(content)
        self.__dict__.update(saved.__dict__)

    def remove_data(self) -> None:
        """Drop the data, to make a small pickle. Other results of the model keep theirs.

        The summary, tests of coefficients and probabilities with Wald intervals still work.
        """
        if self.model._has_data:
            _ = (
                self.summary(),
                self._fingerprint,
                [self._classes(w, None) for w in self.model._rates],
            )
            self.model = self.model._without_data()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}, -2 ln L = {-2 * self.llf:.3f}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
