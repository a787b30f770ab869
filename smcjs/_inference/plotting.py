"""The plotting methods of results; `plots` does the drawing."""

from collections.abc import Mapping
from typing import Any

from smcjs._design.classes import Classes
from smcjs._plots import rates as plots


class PlotMethods:
    """Part of `RateResults`."""

    def plot(
        self: Any,
        which: str | None = None,
        *,
        x: str | None = None,
        interval: str = "wald",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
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
        which = self.model._rate(which).name
        classes, frame = self._classes(which, None)
        if x in frame and x not in classes.labels:
            classes = Classes.of_cells(frame := self._frame(which, None))
        cells = frame.iloc[classes.example]
        table = self.probabilities(which, cells, interval=interval, alpha=alpha)
        return plots.estimates(classes, table, which, x, ax)

    def plot_covariate(
        self: Any,
        name: str,
        which: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        points: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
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
        return plots.covariate(
            self, name, self.model._rate(which).name, at or {}, points, alpha, ax
        )

    def plot_profile(
        self: Any, which: str, exog: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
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
        return plots.profile(self, which, exog, alpha, ax)

    def plot_surface(self: Any, x: str, y: str, *, ax: Any = None) -> Any:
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
        return plots.surface(self, x, y, ax)
