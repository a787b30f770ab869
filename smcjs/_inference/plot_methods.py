"""The plotting methods of results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from smcjs._inference import plotting
from smcjs._inference.arguments import NewData
from smcjs._inference.coefficients import CoefficientResults, fit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlottingResults(CoefficientResults):
    """Part of `RateResults`."""

    def plot(
        self,
        which: str | None = None,
        *,
        x: str | None = None,
        interval: str = "wald",
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a rate's estimates and intervals, with a series for each class.

        Parameters
        ----------
        which, interval, alpha
            As in `probabilities`.
        x : str, optional
            The variable on the horizontal axis; by default time, or else another number.
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes
        """
        return plotting.estimates(self._fit, self._rate(which), x, interval, alpha, ax)

    def plot_covariate(
        self,
        name: str,
        which: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        points: CoefficientResults | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a rate against a covariate, with a curve and its band for each class.

        Other covariates with over four values are held at their means, and the title says so.

        Parameters
        ----------
        name : str
            A numeric variable of the formula.
        which, alpha
            As in `probabilities`.
        at : dict, optional
            For other variables: the value to hold each at, or a list of values for a curve each.
        points : results, optional
            A freer model, such as ``phi="time"``, whose estimates are drawn as points.
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes
        """
        freer = None if points is None else fit_of(points)
        return plotting.covariate(self._fit, name, self._rate(which), at or {}, freer, alpha, ax)

    def plot_profile(
        self,
        which: str,
        exog: NewData | None = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a profile likelihood, with the interval that it gives.

        Parameters
        ----------
        which : str
            A coefficient, such as "phi.flood", or a rate, such as "phi".
        exog : dict or DataFrame, optional
            For a rate that varies: one row of its variables, such as ``{"time": 1983}``.
        alpha : float
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes
        """
        return plotting.profile(self._fit, which, exog, alpha, ax)

    def plot_surface(self, x: str, y: str, *, ax: Axes | None = None) -> Axes:
        """Plot contours of the likelihood over two parameters, the others at their estimates.

        Parameters
        ----------
        x, y : str
            Two coefficients. A rate that is constant, such as "phi", is shown as a probability.
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes
        """
        return plotting.surface(self._fit, x, y, ax)
