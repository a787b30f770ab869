"""The results of a Laplace fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from smcjs._data.capture_data import CaptureData
from smcjs._errors import BoundaryWarning, ConfoundingWarning, check_choice, listing
from smcjs._families.cjs import resampling
from smcjs._families.cjs.groups import Groups
from smcjs._inference.model import unsupported
from smcjs._inference.results import RateResults
from smcjs._inference.summary import Block, number
from smcjs._numerics.arrays import Array
from smcjs._numerics.geometry import BOUNDARY, CONFOUNDED, OK, STATUS
from smcjs._numerics.likelihood import Value
from smcjs._numerics.optimise import Optimum
from smcjs._numerics.profile import Profile
from smcjs._parallel import Seed, one_thread

if TYPE_CHECKING:
    from smcjs._families.mixed.model import MixedCJS


class MixedResults(RateResults):
    """The results of `MixedCJS.fit`.

    `probabilities` includes the predicted effects, so that yearly survival is shrunken towards
    the mean. With new data that lack a term's variables, that term's effect is 0.

    Attributes
    ----------
    params : Series
        The fixed effects.
    random_sd : Series
        The standard deviations on the scale of the link; exactly 0 on the boundary.
    llf : float
        The marginal ln L.
    n_estimable : int
        The estimable fixed effects and variances.
    """

    model: MixedCJS

    def __init__(self, model: MixedCJS, optimum: Optimum, use_t: bool | None = None) -> None:
        marginal, n = model._marginal, model._likelihood.size
        self._psi = psi = optimum.z
        if (mode := marginal.mode(psi)) is None:
            raise ValueError(
                "The random effects have no mode. Simplify the model, or use sample()."
            )
        information = -marginal.hessian(psi, mode)
        values, vectors = np.linalg.eigh(
            information[n:, n:] * marginal.units * marginal.units[:, None]
        )
        spread = (
            marginal.units[:, None] * vectors[:, values > 1e-3] / np.sqrt(values[values > 1e-3])
        )
        follow = -spread @ spread.T @ information[n:, :n]
        profiled = information[:n, :n] + information[:n, n:] @ follow
        super().__init__(
            model,
            optimum._replace(
                z=psi[:n],
                ties=tuple(tie[:n] for tie in optimum.ties),
                at=Value(mode.value, hessian=-profiled),
            ),
            "laplace",
            use_t=use_t,
        )

        flat = np.abs(vectors[:, values <= 1e-3]).max(axis=1, initial=0) > 0.01
        self._sd_status = np.select([psi[n:] == 0, flat], [BOUNDARY, CONFOUNDED], OK)
        self._sd_se = np.linalg.norm(np.hstack([follow @ self._root, spread]), axis=1)
        sd = np.where(self._sd_status == CONFOUNDED, np.nan, psi[n:])
        self.random_sd = pd.Series(sd, model.variance_names)
        lost = (
            np.linalg.matrix_rank(vectors[psi[n:] > 0][:, values <= 1e-3], 0.01)
            if np.isnan(sd).any()
            else 0
        )
        self.n_estimable = self.df_model = self.n_estimable + len(sd) - int(lost)
        self.df_resid = self.nobs - self.n_estimable
        self._sd_limits: dict[float, Array] = {}

        # The effects' errors: their conditional ones, plus what they inherit from psi.
        root = np.block(
            [[self._root, np.zeros((n, spread.shape[1]))], [follow @ self._root, spread]]
        )
        own = mode.sd[:, None] * np.linalg.cholesky(mode.inverse)
        self._effect_root = np.hstack([mode.tangent[marginal.random] @ root, own])
        self._predicted = mode.z[marginal.random]

    @property
    def _effects(self) -> Array:
        return np.concatenate([self.params.to_numpy(), self._predicted])

    def _columns(self, which: str) -> Array:
        random = self.model._random
        position = np.argsort(np.concatenate([np.flatnonzero(~random), np.flatnonzero(random)]))
        return position[self.model._joint._parts[which]]

    def _spread(self, contrasts: Array) -> Array:
        n = len(self.params)
        fixed = super()._spread(contrasts[:, :n])
        spread = np.pad(fixed, ((0, 0), (0, self._effect_root.shape[1] - fixed.shape[1])))
        return spread + contrasts[:, n:] @ self._effect_root if contrasts.shape[1] > n else spread

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects on the link scale: ``term``, ``level``, ``estimate``, ``se``."""
        rows = [
            (f"{name}.{t.expression}", level)
            for name, t in self.model._terms
            for level in t.levels or ()
        ]
        se = np.linalg.norm(self._effect_root, axis=1)
        return pd.DataFrame(rows, columns=["term", "level"]).assign(estimate=self._predicted, se=se)

    def _marginal_profile(self, contrast: Array, se: float = np.inf) -> Profile:
        if not self.converged:
            raise ValueError("A profile needs the maximum, and the fit did not converge.")
        on_boundary = bool(self._geometry.boundary.size or self._sd_status.any())
        return Profile(self.model._marginal, self._psi, contrast, se, on_boundary)

    def _profile(self, contrast: Array) -> Profile:
        n = len(self.params)
        if contrast[n:].any():
            raise ValueError(
                "A predicted random effect is not a parameter, so it has no profile. Use the "
                "default interval, or new data without the random term's variables."
            )
        internal = contrast[:n] @ self._geometry.basis.outward
        se = float(np.linalg.norm(internal @ self._root))
        return self._marginal_profile(np.pad(internal, (0, len(self.random_sd))), se)

    def _sd_profile(self, i: int) -> Profile:
        contrast = np.eye(len(self._psi))[i - len(self.random_sd)]
        return self._marginal_profile(
            contrast, self._sd_se[i] if self._sd_status[i] == OK else np.inf
        )

    def random_sd_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the standard deviations with profile-likelihood intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``status``, by term.
        """
        cut = self._quantile(alpha) ** 2
        if alpha not in self._sd_limits:
            limits = np.full((len(self.random_sd), 2), np.nan)
            with one_thread():
                for i in np.flatnonzero((self._sd_status != CONFOUNDED) & self.converged):
                    profile = self._sd_profile(int(i))
                    limits[i] = profile.limit(cut, -1, 0.0), profile.limit(cut, 1, np.inf)
            self._sd_limits[alpha] = limits
        lower, upper = self._sd_limits[alpha].T
        columns = {"estimate": self.random_sd, "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, "status": STATUS[self._sd_status]})

    def variance_test(self, term: str | None = None) -> tuple[float, float]:
        """Test that a variance is 0, by the likelihood ratio.

        0 is on the boundary, so the reference is an even mixture of 0 and chi-square on 1 df.

        Parameters
        ----------
        term : str, optional
            A label of `random_sd`; needed if there are several.

        Returns
        -------
        statistic, pvalue
        """
        names = self.model.variance_names
        term = names[0] if term is None and len(names) == 1 else term
        check_choice("term", term, names)
        with one_thread():
            statistic = float(self._sd_profile(names.index(str(term))).drop(0.0))
        return statistic, float(stats.chi2.sf(statistic, 1) / 2) if statistic > 1e-8 else 1.0

    def simulate(self, seed: Seed = None) -> CaptureData:
        """Draw new random effects, and then new data as `CJSResults.simulate` does."""
        model, rng = self.model, np.random.default_rng(seed)
        member = model._marginal.member
        params = np.zeros(len(model._random))
        params[~model._random] = self.params
        params[model._random] = rng.normal(0, member @ self._psi[-member.shape[1] :])
        rates_of, group = partial(model._joint._rates_of, params), Groups.of(model._fixed).of_row
        return resampling.simulate(model.capture_data, group, rates_of, rng)

    def _default_residuals(self) -> pd.DataFrame:
        raise NotImplementedError(
            "A mixed model has no fitted counts or residuals: its animals are not independent. "
            "Use predict() for the rates, random_effects, or the residuals of a CJS fit."
        )

    plot_surface = unsupported("plot_surface", "use plot_profile.")
    with_c_hat = unsupported("with_c_hat", "the random effects model the extra variation.")

    def _problems(self) -> list[tuple[type[Warning], str]]:
        problems, names = super()._problems(), self.random_sd.index
        if len(zero := names[self._sd_status == BOUNDARY]):
            message = "is estimated as 0: the data show no more variation than chance gives."
            problems.append((BoundaryWarning, f"The variance of {listing(zero)} {message}"))
        if len(flat := names[self._sd_status == CONFOUNDED]):
            problems.append(
                (ConfoundingWarning, f"The data cannot separate the variances of {listing(flat)}.")
            )
        return problems

    def _fit_facts(self) -> list[tuple[str, str]]:
        figures = {"Log-Likelihood:": self.llf, "AIC:": self.aic, "AICc:": self.aicc}
        return [("Method:", "Laplace"), *((label, f"{x:.3f}") for label, x in figures.items())]

    def _blocks(self, names: Sequence[str] | None, alpha: float) -> list[Block]:
        rows: list[Any] = [
            [name, number(sd) or status, number(lower, 3), number(upper, 3)]
            for name, sd, lower, upper, status in self.random_sd_table(alpha).itertuples()
        ]
        header = ["random effects", "sd", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return [*super()._blocks(names, alpha), Block(header, rows, "lrrr")]
