"""A Laplace fit: the fixed effects, the standard deviations and the predicted effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from smcjs._data.captures import Captures
from smcjs._errors import BoundaryWarning, ConfoundingWarning, listing
from smcjs._families.cjs.resampling import simulate
from smcjs._families.mixed.spec import NO_MODE, MixedCJSSpec
from smcjs._inference.fit import Fit, Problem
from smcjs._inference.spec import AnySpec
from smcjs._inference.summary import Block, limit_names, number
from smcjs._numerics.arrays import Array
from smcjs._numerics.geometry import BOUNDARY, CONFOUNDED, OK, STATUS
from smcjs._numerics.likelihood import Value
from smcjs._numerics.optimise import Optimum, Surface
from smcjs._numerics.profile import Profile
from smcjs._parallel import one_thread

_SAVED = ("sd", "sd_status", "sd_se", "predicted", "effect_root")


def examined(spec: MixedCJSSpec, optimum: Optimum, method: str) -> tuple[dict[str, Any], Array]:
    """Give a fit's fields, but for those of the effects, and a root of the covariance of psi."""
    n, psi = spec.likelihood.size, optimum.z
    information, units = -optimum.at.hessian, spec.sd_units
    values, vectors = np.linalg.eigh(information[n:, n:] * units * units[:, None])
    curved = values > 1e-3
    spread = units[:, None] * vectors[:, curved] / np.sqrt(values[curved])
    follow = -spread @ spread.T @ information[n:, :n]
    profiled = Value(optimum.at.value, hessian=-information[:n, :n] - information[:n, n:] @ follow)
    ties = tuple(tie[:n] for tie in optimum.ties)
    fixed = Fit.at(spec, optimum._replace(z=psi[:n], at=profiled, ties=ties), method)

    flat = np.abs(vectors[:, ~curved]).max(axis=1, initial=0) > 0.01
    status = np.select([psi[n:] == 0, flat], [BOUNDARY, CONFOUNDED], OK)
    lost = 0
    if (status == CONFOUNDED).any():
        lost = int(np.linalg.matrix_rank(vectors[psi[n:] > 0][:, ~curved], 0.01))
    root = np.block([[fixed.root, np.zeros((n, spread.shape[1]))], [follow @ fixed.root, spread]])
    found = vars(replace(fixed, n_estimable=fixed.n_estimable + len(status) - lost))
    se = np.linalg.norm(root[n:], axis=1)
    return {**found, "sd": psi[n:], "sd_status": status, "sd_se": se}, root


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(Fit):
    """The geometry is that of the fixed effects, with the standard deviations profiled out."""

    spec: MixedCJSSpec
    sd: Array
    sd_status: Array
    sd_se: Array
    predicted: Array  # the random effects
    effect_root: Array  # of their covariance; its first columns go with those of `root`

    @classmethod
    def at(cls, spec: AnySpec, optimum: Optimum, method: str = "laplace", **more: Any) -> Self:
        """Examine an optimum of the marginal likelihood."""
        assert isinstance(spec, MixedCJSSpec)
        marginal, psi = spec.marginal, optimum.z
        if (mode := marginal.mode(psi)) is None:
            raise ValueError(NO_MODE)
        at = Value(mode.value, hessian=marginal.hessian(psi, mode))
        found, root = examined(spec, optimum._replace(at=at), method)
        # The effects' errors: their conditional ones, plus what they inherit from psi.
        own = mode.sd[:, None] * np.linalg.cholesky(mode.inverse)
        effect_root = np.hstack([mode.tangent[marginal.random] @ root, own])
        return cls(**found, predicted=mode.z[marginal.random], effect_root=effect_root)

    @property
    def effects(self) -> Array:
        """The coefficients, followed by the predicted effects."""
        return np.concatenate([self.params, self.predicted])

    @property
    def known_sd(self) -> Array:
        """The standard deviations; NaN where confounded."""
        return np.where(self.sd_status == CONFOUNDED, np.nan, self.sd)

    def spread(self, contrasts: Array) -> Array:
        """Give S such that S S' is the covariance, with that of any predicted effects."""
        n = len(self.params)
        fixed = super().spread(contrasts[:, :n])
        spread = np.pad(fixed, ((0, 0), (0, self.effect_root.shape[1] - fixed.shape[1])))
        return spread + contrasts[:, n:] @ self.effect_root if contrasts.shape[1] > n else spread

    @property
    def surface(self) -> Surface:
        """The marginal likelihood."""
        return self.spec.marginal

    def marginal_profile(self, contrast: Array, se: float = np.inf) -> Profile:
        """Give the profile of a contrast of z and the standard deviations."""
        if not self.converged:
            raise ValueError("A profile needs the maximum, and the fit did not converge.")
        on_boundary = bool(self.geometry.boundary.size or self.sd_status.any())
        return Profile(self.surface, np.append(self.z, self.sd), contrast, se, on_boundary)

    def profile(self, contrast: Array) -> Profile:
        """Give the profile of a contrast of the fixed effects."""
        n = len(self.params)
        if contrast[n:].any():
            raise ValueError(
                "A predicted random effect is not a parameter, so it has no profile. Use the "
                "default interval, or new data without the random term's variables."
            )
        internal = contrast[:n] @ self.geometry.basis.outward
        se = float(np.linalg.norm(internal @ self.root))
        return self.marginal_profile(np.pad(internal, (0, len(self.sd))), se)

    def sd_axis(self, i: int) -> Array:
        """Give the contrast that is one standard deviation."""
        return np.eye(len(self.z) + len(self.sd))[len(self.z) + i]

    def sd_profile(self, i: int) -> Profile:
        """Give the profile of one standard deviation."""
        return self.marginal_profile(
            self.sd_axis(i), self.sd_se[i] if self.sd_status[i] == OK else np.inf
        )

    def sd_limits(self, alpha: float) -> Array:
        """Give a row of profile limits for each standard deviation."""
        cut = self.quantile(alpha) ** 2 * self.c_hat

        def compute() -> Array:
            limits = np.full((len(self.sd), 2), np.nan)
            with one_thread():
                for i in np.flatnonzero((self.sd_status != CONFOUNDED) & self.converged):
                    limits[i] = self.limits_of_sd(int(i), cut)
            return limits

        plain = self.c_hat == 1 and self.c_hat_df is None
        return self.recall(("sd limits", alpha) if plain else ("sd limits", alpha, cut), compute)

    def limits_of_sd(self, i: int, cut: float) -> tuple[float, float]:
        """Give the values of one standard deviation at which 2 ln L has dropped by `cut`."""
        profile = self.sd_profile(i)
        return profile.limit(cut, -1, 0.0), profile.limit(cut, 1, np.inf)

    def figures(self) -> list[tuple[str, str]]:
        """Give the summary's lines on the fit, which has no deviance."""
        figures = {
            "Log-Likelihood:": self.llf,
            "AIC:": self.criterion("aic"),
            "AICc:": self.criterion("aicc"),
        }
        return [("Method:", "Laplace"), *((label, f"{x:.3f}") for label, x in figures.items())]

    def further_problems(self) -> list[Problem]:
        """Warn of variances that are 0 or confounded."""
        problems: list[Problem] = []
        names = np.array(self.spec.variance_names)
        if len(zero := names[self.sd_status == BOUNDARY]):
            message = "is estimated as 0: the data show no more variation than chance gives."
            problems.append((BoundaryWarning, f"The variance of {listing(zero)} {message}"))
        if len(flat := names[self.sd_status == CONFOUNDED]):
            message = f"The data cannot separate the variances of {listing(flat)}."
            problems.append((ConfoundingWarning, message))
        return problems

    def further_blocks(self, alpha: float) -> list[Block]:
        """Give the table of standard deviations."""
        columns = (
            self.spec.variance_names,
            self.known_sd,
            self.sd_limits(alpha),
            STATUS[self.sd_status],
        )
        rows = [
            [name, number(sd) or str(status), number(lower, 3), number(upper, 3)]
            for name, sd, (lower, upper), status in zip(*columns, strict=True)
        ]
        return [Block(["random effects", "sd", *limit_names(alpha)], rows, "lrrr")]

    def simulate(self, rng: np.random.Generator) -> Captures:
        """Draw new random effects, and then new data."""
        spec = self.spec
        params = np.zeros(len(spec.random))
        params[~spec.random] = self.params
        params[spec.random] = rng.normal(0, self.sd[spec.variance_of_effect])
        release_rates = partial(spec.conditional.release_rates, params)
        return simulate(spec.data, spec.fixed.groups().of_row, release_rates, rng)

    def effect_table(self) -> pd.DataFrame:
        """See `MixedResults.random_effects`."""
        rows = [
            (f"{name}.{term.expression}", level)
            for name, term in self.spec.terms
            for level in term.levels or ()
        ]
        se = np.linalg.norm(self.effect_root, axis=1)
        return pd.DataFrame(rows, columns=["term", "level"]).assign(estimate=self.predicted, se=se)

    def saved(self) -> dict[str, Any]:
        """Give it, without its model, as plain values."""
        return {**super().saved(), **{name: getattr(self, name) for name in _SAVED}}
