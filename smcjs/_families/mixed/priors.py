"""The priors of a mixed model: the defaults, and the user's from scipy.stats."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smcjs._errors import listing
from smcjs._families.mixed.spec import MixedCJSSpec
from smcjs._numerics.arrays import Array

FIXED_SPREAD, SD_SCALE = 2.5, 1.5  # in logit-like units
_SD_FAMILIES = ("halfnorm", "halfcauchy", "expon")


class Priors:
    """A normal prior on the fixed coordinates, and one on each standard deviation."""

    def __init__(self, spec: MixedCJSSpec, given: Mapping[str, Any]) -> None:
        names, variances = spec.names, spec.variance_names
        if unknown := set(given) - {*names, *variances, "sd"}:
            raise ValueError(
                f"priors names {listing(unknown)}, but the model has only "
                f"{listing([*names, *variances, 'sd'], 40)}."
            )
        likelihood = spec.likelihood
        if spec.constraint is not None:
            raise ValueError("A constrained model cannot be sampled. Use narrow priors instead.")
        if likelihood.size < len(names):
            raise ValueError(
                "Some fixed effects are copies or sums of others, so only their prior would "
                "determine them. fit() names them; remove them from the formula."
            )
        # Each direction of the linear predictor gets the same root mean square over the cells.
        spread = likelihood.gram(lambda chunk, i: np.ones(chunk.at_risk.shape))
        for i, part in enumerate(likelihood.parts):
            spread[np.ix_(part, part)] /= max(
                sum(chunk.free(i).sum() for chunk in likelihood.chunks()), 1
            )
        outward, inward = likelihood.basis.outward, likelihood.basis.inward
        self.mean, self.precision = likelihood.level([0.5, 0.5]), spread / FIXED_SPREAD**2
        mean, cov = outward @ self.mean, outward @ np.linalg.solve(self.precision, outward.T)
        for j, name in enumerate(names):
            if name in given:
                _family(name, given[name], ("norm",))
                mean[j], cov[j], cov[:, j] = given[name].mean(), 0, 0
                cov[j, j] = given[name].var()
                self.mean, self.precision = inward @ mean, np.linalg.inv(inward @ cov @ inward.T)

        families, self._scale = [], SD_SCALE * spec.marginal.units
        for j, name in enumerate(variances):
            prior = given.get(name, given.get("sd"))
            families.append("halfnorm" if prior is None else _family(name, prior, _SD_FAMILIES))
            if prior is not None:
                self._scale[j] = prior.median() / prior.dist.median()
        self._normal, self._cauchy, self._exponential = np.equal.outer(
            _SD_FAMILIES, families
        ).astype(float)
        self._all_normal = bool(self._normal.all())
        self.table = pd.DataFrame(
            {
                "distribution": ["norm"] * len(names) + families,
                "loc": np.append(np.round(mean, 12) + 0.0, np.zeros(len(families))),
                "scale": np.append(np.sqrt(np.diag(cov)), self._scale),
            },
            [*names, *variances],
        )

    def of_sd(self, sd: Array) -> tuple[float, Array]:
        """Give the log density of the standard deviations, and its slopes by their logarithms."""
        x = sd / self._scale
        square = x * x
        if self._all_normal:
            return -square.sum() / 2, -square
        value = self._normal @ square / 2 + self._cauchy @ np.log1p(square) + self._exponential @ x
        return -value, -(
            self._normal * square + self._cauchy * 2 * square / (1 + square) + self._exponential * x
        )


def _family(name: str, prior: Any, allowed: tuple[str, ...]) -> str:
    family = getattr(getattr(prior, "dist", None), "name", None)
    if (
        family not in allowed
        or not np.isfinite(prior.median())
        or (family != "norm" and prior.support()[0] != 0)
    ):
        raise ValueError(
            f"The prior of {name} must be one of scipy.stats' {listing(allowed)}, as in "
            f"{allowed[0]}(scale=1)."
        )
    return str(family)
