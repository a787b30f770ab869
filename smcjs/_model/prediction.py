"""Estimated probabilities, with errors and intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smcjs._core.arrays import Array
from smcjs._core.geometry import BOUNDARY, CONFOUNDED, FIXED, OK, STATUS
from smcjs._core.likelihood import Scale, near_edge
from smcjs._data.columns import beside


@dataclass(frozen=True)
class Estimates:
    """Probabilities of one rate; see `estimates`."""

    scale: Scale
    eta: Array
    se_eta: Array
    value: Array
    se: Array
    status: Array

    def wald(self, quantile: float) -> tuple[Array, Array]:
        """Give limits that are symmetric on the scale of the link."""
        low, high = self.scale.link.branch(self.eta)
        reach = quantile * np.nan_to_num(self.se_eta)
        return self.limits(np.maximum(self.eta - reach, low), np.minimum(self.eta + reach, high))

    def lognormal(self, quantile: float) -> tuple[Array, Array]:
        """Give the limits of Burnham et al. (1987), cut off at 1."""
        variation = self.se / np.where(self.value > 0, self.value, 1)
        factor = np.exp(quantile * np.sqrt(np.log1p(variation**2)))
        return self.value / factor, np.minimum(self.value * factor, 1)

    def limits(
        self, low: Array, high: Array, shown: tuple[int, ...] = (OK,)
    ) -> tuple[Array, Array]:
        """Turn limits of the linear predictor into limits of the probability."""
        ends = np.sort([self.scale.link.inverse(low), self.scale.link.inverse(high)], axis=0)
        ends = np.where(np.isin(self.status, shown), ends, np.nan)
        lower, upper = np.where(self.status == FIXED, self.value, ends)
        return lower, upper


def estimates(scale: Scale, eta: Array, se_eta: Array, status: Array, fixed: Array) -> Estimates:
    """Back-transform linear predictors. What is not estimable becomes NaN."""
    link = scale.link
    outside = (
        np.isnan(fixed) & (status == OK) & ((eta < link.low - 1e-6) | (eta > link.high + 1e-6))
    )
    if outside.any():
        raise ValueError(
            f"The {link.name} link gives a probability outside 0 to 1 in row {outside.argmax()} of "
            "the new data. Stay within the range of the data, or use the logit link."
        )
    rate = link.rate(eta)
    edge = near_edge(scale, rate)
    if link.name == "sine":
        status = np.where(edge & (status == OK), BOUNDARY, status)
    elif link.asymptotic:
        # It takes a share of an infinite coefficient, and so could be anything.
        status = np.where(~edge & (status == BOUNDARY), CONFOUNDED, status)
    status = np.where(np.isnan(fixed), status, FIXED)
    value = np.where(edge & (status == BOUNDARY), rate.value**scale.length > 0.5, rate.value)
    value = np.select([status == FIXED, status == CONFOUNDED], [fixed, np.nan], value)
    se_eta = np.select([status == OK, status == FIXED], [se_eta, 0.0], np.nan)
    return Estimates(scale, eta, se_eta, value, se_eta * np.abs(rate.slope), status)


def estimate_table(
    labels: pd.DataFrame, value: Array, se: Array, limits: tuple[Array, Array], status: Array
) -> pd.DataFrame:
    """Put estimates beside their labels."""
    lower, upper = limits
    return beside(labels, estimate=value, se=se, lower=lower, upper=upper, status=STATUS[status])


class Prediction:
    """Predicted probabilities, as `get_prediction` returns them.

    Attributes
    ----------
    predicted : ndarray
        NaN where the probability is confounded.
    se : ndarray
        By the delta method; NaN where it is confounded or on a boundary.
    """

    def __init__(
        self, found: Estimates, quantile: Callable[[float], float], index: pd.Index
    ) -> None:
        self._found, self._quantile, self._index = found, quantile, index
        self.predicted, self.se = found.value, found.se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give a row of limits for each prediction, back-transformed from the link scale."""
        return np.column_stack(self._found.wald(self._quantile(alpha)))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give ``predicted``, ``se``, ``ci_lower``, ``ci_upper`` and ``status``."""
        lower, upper = self.conf_int(alpha).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame({**columns, "status": STATUS[self._found.status]}, self._index)
