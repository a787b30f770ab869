"""The part of the results that statsmodels defines: coefficients, their errors and Wald tests."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from smcjs._errors import ConfoundingWarning, check_choice, check_fraction, listing, warn
from smcjs._inference.model import RateModel, unsupported
from smcjs._numerics import sandwich
from smcjs._numerics.arrays import Array
from smcjs._numerics.geometry import (
    FIXED,
    OK,
    STATUS,
    UNREPLICATED,
    Geometry,
    has_part,
    orthogonal_combinations,
)
from smcjs._numerics.optimise import Optimum


class CoefficientResults(GenericLikelihoodModelResults):
    """Estimates and Wald inference, in which what the data do not determine is NaN."""

    model: RateModel
    llf: float = np.nan  # stored at the fit, where statsmodels would compute it later
    _scaled = ("bse", "tvalues", "pvalues", "normalized_cov_params")  # cached, so reset with c-hat

    def __init__(
        self,
        model: RateModel,
        optimum: Optimum,
        method: str,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> None:
        check_choice("cov_type", cov_type, ("nonrobust", "HC0", "cluster"))
        likelihood, self._z = model._likelihood, optimum.z
        self._geometry = Geometry.at(likelihood, optimum, model._structure)
        self._scales = dict(zip(model._rates, likelihood.scales, strict=True))
        params = pd.Series(likelihood.basis.params(optimum.z), model.exog_names, dtype=float)
        LikelihoodModelResults.__init__(self, model, params, cov_type="nonrobust")
        del self.normalized_cov_params
        self.llf = float(optimum.at.value)
        self.nobs = model.nobs
        self.n_estimable = self.df_model = model._structure.rank
        self.df_resid = self.nobs - self.n_estimable
        self.converged = bool(optimum.converged)
        self.mle_retvals = {"converged": self.converged, "iterations": optimum.iterations}
        self.mle_settings = {"optimizer": method}
        self.c_hat: float = 1.0
        self.c_hat_df: float | None = None
        self._peaks, self._use_t = optimum.peaks, bool(use_t)
        self._cov_options = dict(cov_kwds or {})
        self._robust: sandwich.Sandwich | None = None
        if cov_type != "nonrobust":
            self._robust = self._sandwich(cov_type, dict(cov_kwds or {}))
            self.cov_type = cov_type
            n = self._robust.n_clusters
            how = cov_type if n is None else f"{cov_type}, {n} clusters"
            self.cov_kwds = {"description": f"Standard errors are sandwich estimates ({how})."}
        elif cov_kwds:
            raise ValueError('cov_kwds needs cov_type="cluster".')
        self._status = self._status_of(np.eye(len(params)))

    def _sandwich(self, cov_type: str, options: dict[str, Any]) -> sandwich.Sandwich:
        scores, weight = self.model._scores_by_animal(self._z)
        scores = scores @ self._geometry.root
        known = ("groups", "use_correction") if cov_type == "cluster" else ()
        if unknown := set(options) - set(known):
            raise ValueError(f"cov_kwds has unknown keys for {cov_type}: {listing(unknown)}.")
        if cov_type != "cluster":
            return sandwich.by_animal(scores, weight)
        if "groups" not in options:
            raise ValueError('cov_type="cluster" needs cov_kwds={"groups": ...}.')
        n_params = self.n_estimable if options.get("use_correction", True) else None
        return sandwich.by_cluster(
            scores, weight, self.model._clusters(options["groups"]), n_params
        )

    @property
    def _root(self) -> Array:
        """A root of the covariance of z, before c-hat."""
        root = self._geometry.root
        return root if self._robust is None else root @ self._robust.root

    def _status_of(self, contrasts: Array, *, linear: bool = True) -> Array:
        status = self._geometry.status(contrasts, linear=linear)
        if self._robust is None:
            return status
        own = contrasts @ self._geometry.basis.outward @ self._geometry.root
        return np.where(
            (status == OK) & has_part(own, own @ self._robust.blind), UNREPLICATED, status
        )

    def _errors(self, contrasts: Array, status: Array) -> Array:
        """Give standard errors: 0 for what is fixed, and NaN where there is none."""
        se = np.linalg.norm(self._spread(contrasts), axis=1)
        return np.select([status == OK, status == FIXED], [se, 0.0], np.nan)

    def _spread(self, contrasts: Array) -> Array:
        """Give S such that S S' is the covariance of the contrasts that are estimable."""
        return (contrasts @ self._geometry.basis.outward) @ self._root * np.sqrt(self.scale)

    def _covariance(self, left: Array, right: Array) -> Array:
        cov = self._spread(left) @ self._spread(right).T
        cov[~np.isin(self._status_of(left), (OK, FIXED))] = np.nan
        cov[:, ~np.isin(self._status_of(right), (OK, FIXED))] = np.nan
        return cov

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    def _reference(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    def _quantile(self, alpha: float) -> float:
        check_fraction("alpha", alpha)
        return float(self._reference().isf(alpha / 2))

    @property
    def use_t(self) -> bool:
        """Whether tests use t and F, as they do if asked or if c-hat has degrees of freedom."""
        return self._use_t or self.c_hat_df is not None

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests."""
        return self.df_resid if self.c_hat_df is None else self.c_hat_df

    @property
    def df_modelwc(self) -> int:
        """The number of estimable parameters."""
        return int(self.n_estimable)

    @property
    def status(self) -> pd.Series:
        """For each coefficient: its status, as in `probabilities`."""
        return pd.Series(STATUS[self._status], self.params.index)

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, before c-hat."""
        return self.cov_params() / self.scale

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a coefficient that is confounded or on a boundary."""
        return pd.Series(self._errors(np.eye(len(self.params)), self._status), self.params.index)

    @cached_property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return self.params / self.bse.where(self._status == OK)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided P values."""
        return pd.Series(2 * self._reference().sf(np.abs(self.tvalues)), self.params.index)

    @property
    def aic(self) -> float:
        """-2 ln L + 2 K, where K is `n_estimable`."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def aicc(self) -> float:
        """AIC + 2 K (K + 1) / (nobs - K - 1)."""
        return self.aic + self._small_sample()

    @property
    def qaic(self) -> float:
        """-2 ln L / c-hat + 2 K."""
        return -2 * self.llf / self.c_hat + 2 * self.df_modelwc

    @property
    def qaicc(self) -> float:
        """QAIC + 2 K (K + 1) / (nobs - K - 1)."""
        return self.qaic + self._small_sample()

    @property
    def bic(self) -> float:
        """-2 ln L + K ln(nobs)."""
        return float(-2 * self.llf + self.df_modelwc * np.log(self.nobs))

    def _small_sample(self) -> float:
        k = self.df_modelwc
        return 2 * k * (k + 1) / (self.nobs - k - 1) if self.nobs > k + 1 else np.inf

    @property
    def endog(self) -> Array:
        """The frequency of each observation."""
        return self.model.endog

    exog = None

    @property
    def hessv(self) -> Array:
        """The Hessian at the estimates."""
        return self.model.hessian(self.params)

    @property
    def score_obsv(self) -> Array:
        """Each observation's score at the estimates, times its frequency."""
        return self.model.score_obs(self.params)

    def _covariance_with(self, robust: sandwich.Sandwich) -> Array:
        other = self._copy()
        other._robust, other.scale = robust, 1.0
        return other.cov_params().to_numpy()

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, as ``cov_type="HC0"`` gives it."""
        return self._covariance_with(self._sandwich("HC0", {}))

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the animals' scores."""
        meat = self._sandwich("HC0", {})
        return self._covariance_with(meat._replace(root=np.linalg.pinv(meat.root).T))

    @property
    def bsejhj(self) -> Array:
        """Standard errors from `covjhj`."""
        return np.sqrt(np.diag(self.covjhj))

    @property
    def bsejac(self) -> Array:
        """Standard errors from `covjac`."""
        return np.sqrt(np.diag(self.covjac))

    def _copy(self) -> Self:
        other = copy.copy(self)
        for name in self._scaled:
            other.__dict__.pop(name, None)
        return other

    def with_c_hat(self, c_hat: Any, df: float | None = None) -> Self:
        """Allow for overdispersion, by quasi-likelihood.

        Parameters
        ----------
        c_hat : float, or a test of fit
            The variance inflation factor, or the result of `goodness_of_fit` or
            `estimate_c_hat`. Those bring their degrees of freedom, and one that is below 1 is
            taken as no overdispersion. It replaces any earlier c-hat.
        df : float, optional
            Its degrees of freedom. With them, intervals and tests use t and F.

        Returns
        -------
        results
            New results, in which variances are multiplied by c-hat. These are unchanged.
        """
        if hasattr(c_hat, "c_hat"):
            df = getattr(c_hat, "df", None) if df is None else df
            c_hat, df = (1.0, None) if c_hat.c_hat < 1 else (c_hat.c_hat, df)
        if not (isinstance(c_hat, Real) and 0 < float(c_hat) < np.inf and (df is None or df > 0)):
            raise ValueError(f"c_hat and its df must be positive numbers; got {c_hat!r}, {df!r}.")
        if c_hat < 1:
            warn("A c-hat below 1 makes the errors smaller. The usual practice is 1.", UserWarning)
        if self.cov_type != "nonrobust":
            raise ValueError(
                "Sandwich errors already allow for overdispersion. For c-hat, fit without cov_type."
            )
        other = self._copy()
        other.c_hat = other.scale = float(c_hat)
        other.c_hat_df = df
        return other

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: None = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance of the coefficients, or of linear functions of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give the covariance of ``r_matrix @ params`` with itself, or with ``other @ params``.
        column : name, position, or a list of either, optional
            Give these coefficients only.
        scale : float, optional
            Use this in place of c-hat.
        cov_p : None
            Not supported.

        Returns
        -------
        DataFrame, ndarray or float
            NaN for whatever is confounded or on a boundary.
        """
        _no_own_covariance(cov_p)
        factor = 1.0 if scale is None else scale / self.scale
        if r_matrix is None and other is None:
            identity = np.eye(len(self.params))
            cov = self._labelled(self._covariance(identity, identity) * factor)
            if column is None:
                return cov
            by_name = isinstance(np.ravel(column)[0], str)
            return cov.loc[column, column] if by_name else cov.iloc[column, column]
        if r_matrix is None or column is not None:
            raise ValueError("Give column alone, or r_matrix with or without other.")
        left, right = (
            np.asarray(r_matrix, float),
            np.asarray(r_matrix if other is None else other, float),
        )
        cov = self._covariance(np.atleast_2d(left), np.atleast_2d(right)) * factor
        return cov.reshape(left.shape[:-1] + right.shape[:-1])[()]

    def _constraints(self, hypothesis: Any) -> tuple[Array, Array]:
        return self.model._linear_constraints(hypothesis)

    def t_test(
        self, r_matrix: Any, cov_p: None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear functions of the coefficients one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            For example ``"phi.flood = 0"``; any form that statsmodels takes.
        cov_p : None
            Not supported.
        use_t : bool, optional
            By default True if c-hat has degrees of freedom.

        Returns
        -------
        ContrastResults
            NaN, with a warning, for a function that is confounded or on a boundary.
        """
        _no_own_covariance(cov_p)
        rows, values = self._constraints(r_matrix)
        status = self._status_of(rows)
        if (bad := status != OK).any():
            flags = " or ".join(STATUS[np.unique(status[bad])]).replace("boundary", "on a boundary")
            warn(f"A contrast that is {flags} has no test.", ConfoundingWarning)
        effect = np.where(bad, np.nan, rows @ self.params.to_numpy())
        sd = np.where(bad, np.nan, np.linalg.norm(self._spread(rows), axis=1))
        statistic, df = (effect - values) / sd, self.df_resid_inference
        if self.use_t if use_t is None else use_t:
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
        return ContrastResults(
            effect=effect, statistic=statistic, sd=sd, df_denom=df, distribution="norm"
        )

    def _wald(self, rows: Array, values: Array) -> tuple[float, int, int]:
        """Test what can be tested: the chi-square, its df, and the df that had to be left out."""
        mix = self._geometry.testable(rows)
        if self._robust is not None and len(mix):
            own = mix @ rows @ self._geometry.basis.outward @ self._geometry.root
            mix = orthogonal_combinations(own, own @ self._robust.blind) @ mix
        spread = self._spread(mix @ rows)
        scaled = rows / self._geometry.basis.scale
        asked = np.linalg.matrix_rank(scaled / np.abs(scaled).max(axis=1, keepdims=True))
        if not len(mix) or np.linalg.matrix_rank(spread) < len(mix):
            return np.nan, 0, asked
        standard = np.linalg.lstsq(spread, mix @ (rows @ self.params.to_numpy() - values))[0]
        return float(standard @ standard), len(mix), asked - len(mix)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: None = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear functions of the coefficients jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            For example ``"phi.flood = 0"``; any form that statsmodels takes.
        cov_p, invcov, df_constraints : None
            Not supported.
        use_f : bool, optional
            By default True if c-hat has degrees of freedom.
        scalar : bool
            Accepted as in statsmodels; the statistic is always a number.

        Returns
        -------
        ContrastResults

        Raises
        ------
        ValueError
            If part of the hypothesis is confounded or on a boundary.
        """
        _no_own_covariance(cov_p, invcov, df_constraints)
        statistic, df, untested = self._wald(*self._constraints(r_matrix))
        if untested:
            raise ValueError(
                "The hypothesis involves estimates that are confounded or on a boundary, fixed, or "
                "beyond what the clusters can judge, so it has no Wald test. Use compare_lr_test, "
                "or wald_test_terms for the part that can be tested."
            )
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid_inference, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each formula.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            For each string, also test together all terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always numbers.

        Returns
        -------
        WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``. Contrasts that are
            confounded or on a boundary are left out of a test, and counted in ``df_untested``.
        """
        identity = np.eye(len(self.params))
        terms = {
            f"{name}.{term}": identity[self.model._parts[name]][list(columns)]
            for name, rate in self.model._rates.items()
            for term, columns in rate.formula.terms.items()
            if len(columns)
        }
        tests: dict[str, Any] = {n: r for n, r in terms.items() if len(r) > 1 or not skip_single}
        for part in combine_terms or ():
            if not (chosen := [rows for name, rows in terms.items() if part in name]):
                raise ValueError(f"No term contains {part!r}. The terms: {listing(terms)}.")
            tests[part] = np.vstack(chosen)
        tests |= dict(extra_constraints or ())
        found = [self._wald(*self._constraints(hypothesis)) for hypothesis in tests.values()]
        table = pd.DataFrame(found, list(tests), ["statistic", "df_constraint", "df_untested"])
        df = table["df_constraint"].where(table["df_constraint"] > 0)
        if self.use_t:
            table["statistic"] /= df
            table.insert(2, "df_denom", self.df_resid_inference)
        reference = stats.f(df, self.df_resid_inference) if self.use_t else stats.chi2(df)
        table.insert(1, "pvalue", reference.sf(table["statistic"]))
        return _TermTests(None, "F" if self.use_t else "chi2", None, table=table)

    def initialize(self, model: Any, params: Any = None, **kwargs: Any) -> None:
        """Attach the model and coefficients. statsmodels calls this once; results never change."""
        if hasattr(self, "params"):
            raise NotImplementedError("initialize is not available: fit the model again.")
        super().initialize(model, params, **kwargs)

    t_test_pairwise = unsupported("t_test_pairwise", "pass the differences to t_test.")
    get_nlfun = unsupported("get_nlfun", "use delta_method.")
    bootstrap = unsupported("bootstrap", "resampling animals does not suit this model.")


class _TermTests(WaldTestResults):
    @property
    def col_names(self) -> list[str]:
        """Name the columns for display, with the one that statsmodels lacks."""
        return [*super().col_names, "df untested"]


def _no_own_covariance(*given: Any) -> None:
    if any(value is not None for value in given):
        raise NotImplementedError(
            "cov_p, invcov and df_constraints are not supported, because they would bypass the "
            "checks for confounding. Use with_c_hat or cov_type."
        )
