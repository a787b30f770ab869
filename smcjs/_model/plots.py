"""Plots. Each takes Axes, or makes them, and returns them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from smcjs._core.arrays import Array
from smcjs._core.geometry import CONFOUNDED
from smcjs._core.links import LINKS, Link
from smcjs._errors import import_extra, listing
from smcjs._model.comparison import check_same_data
from smcjs._parallel import one_thread

if TYPE_CHECKING:
    from smcjs._model.results import RateResults

_AXIS = {"phi": r"Survival, $\phi$", "p": "Recapture, $p$"}


def axes(ax: Any) -> Any:
    """Give the user's Axes, or new ones."""
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def plain(label: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return (f"{label:.4g}" if isinstance(label, float) else str(label)).replace("$", r"\$")


def _rate_label(which: str) -> str:
    return _AXIS.get(which, which.capitalize())


def _series(table: pd.DataFrame, names: list[str]) -> Iterator[tuple[str | None, pd.DataFrame]]:
    names = [name for name in names if table[name].nunique() > 1]
    if not names:
        yield None, table
    for key, part in table.groupby(names, sort=False) if names else ():
        yield ", ".join(f"{plain(n)} {plain(v)}" for n, v in zip(names, key, strict=True)), part


def _legend(ax: Any) -> None:
    if 0 < len(ax.get_legend_handles_labels()[0]) <= 14:
        # Above the plot, where its markers cannot pass for estimates.
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")


def _points(ax: Any, at: Array, part: pd.DataFrame, **style: Any) -> None:
    """Draw estimates with their intervals; one that is not ordinary is hollow."""
    value, ordinary = part["estimate"].to_numpy(), (part["status"] == "ok").to_numpy()
    (line,) = ax.plot(at[ordinary], value[ordinary], "o", **style)
    ax.vlines(at, part["lower"], part["upper"], color=line.get_color())
    ax.plot(at[~ordinary], value[~ordinary], "o", color=line.get_color(), markerfacecolor="white")


def _flag_key(ax: Any, table: pd.DataFrame) -> None:
    if flags := sorted({"boundary", "fixed"} & set(table["status"])):
        ax.plot([], [], "o", color="grey", markerfacecolor="white", label=" or ".join(flags))


def estimates(table: pd.DataFrame, which: str, x: str | None, ax: Any, truth: Any = None) -> Any:
    """Plot a table of probabilities."""
    ax, names = axes(ax), list(table.columns[:-5])
    if x is not None and x not in names:
        raise ValueError(f"x must be a variable of {which}: {listing(names)}; got {x!r}.")
    x = x or next((name for name in ("time", "Time", "age", "Age", *names) if name in names), None)
    values = table[x] if x else pd.Series("all", table.index)
    numeric = pd.api.types.is_numeric_dtype(values)
    ticks = np.sort(values.unique()) if numeric else values.unique()
    position = values.astype(float) if numeric else values.map({v: i for i, v in enumerate(ticks)})
    spacing = np.diff(np.unique(position)).min() if len(ticks) > 1 else 1.0
    series = list(_series(table, [name for name in names if name != x]))
    for i, (label, part) in enumerate(series):
        dodge = (i - (len(series) - 1) / 2) * spacing * min(0.12, 0.6 / len(series))
        at = position[part.index].to_numpy(dtype=float) + dodge
        _points(ax, at, part, label=label)
        if truth is not None:
            true = np.broadcast_to(truth, len(table))[part.index]
            ax.plot(at, true, "x", color="black", label=None if i else "true value")
    for at in position[table["status"] == "confounded"].unique():
        ax.text(at, 0.03, "confounded", rotation=90, ha="center", color="grey", fontsize="small")
    if not numeric or (len(ticks) <= 12 and np.ptp(position) < 12 * spacing):
        ax.set_xticks(np.unique(position), [plain(tick) for tick in ticks])
    _flag_key(ax, table)
    ax.set_xlim(position.min() - spacing / 2, position.max() + spacing / 2)
    ax.set(xlabel=plain(x or ""), ylabel=_rate_label(which), ylim=(-0.02, 1.02))
    _legend(ax)
    return ax


def covariate(
    results: RateResults, name: str, which: str, points: RateResults | None, alpha: float, ax: Any
) -> Any:
    """See `RateResults.plot_covariate`."""
    model = results.model
    names = model._rates[which].formula.names  # without those of random terms
    cells = model._cells(which, listed=[name])
    if name not in names or not pd.api.types.is_numeric_dtype(cells[name]):
        raise ValueError(f"{name!r} is not a numeric variable of {which}: {listing(names)}.")
    others = cells[[other for other in names if other != name]].copy()
    for other in others:
        if others[other].dtype == float and others[other].nunique() > 4:
            others[other] = others[other].drop_duplicates().mean()
    grid = pd.DataFrame({name: np.linspace(cells[name].min(), cells[name].max(), 101)})
    grid = others.drop_duplicates().merge(grid, how="cross") if len(others.columns) else grid
    ax = axes(ax)
    for label, part in _series(results.probabilities(which, grid, alpha=alpha), list(others)):
        (line,) = ax.plot(part[name], part["estimate"], label=label)
        ax.fill_between(
            part[name], part["lower"], part["upper"], color=line.get_color(), alpha=0.2, lw=0
        )
    if points is not None:
        check_same_data([results, points])
        labels, _, theirs = model._joint_cells(which, [model, points.model])
        table = points.probabilities(which, theirs, alpha=alpha)
        _points(ax, labels[name].to_numpy(dtype=float), table, color="black")
        _flag_key(ax, table)
        if "time" in theirs and len(table) <= 20:
            for time, at, value in zip(
                theirs["time"], labels[name], table["estimate"], strict=True
            ):
                ax.annotate(
                    plain(time), (at, value), (4, 3), textcoords="offset points", size="small"
                )
    ax.set(xlabel=plain(name), ylabel=_rate_label(which), xmargin=0.09)
    _legend(ax)
    return ax


def _target(results: RateResults, which: str, exog: Any) -> tuple[Array, Link | None]:
    """Give the contrast that a name stands for, and the link if it is a probability."""
    names = results.params.index
    if which in names:
        return np.eye(len(names))[names.get_loc(which)], None
    if which not in results.model._rates:
        raise ValueError(f"{which!r} is not a rate or a coefficient: {listing(names)}.")
    frame = results._frame(which, exog)
    if len(frame) != 1:
        raise ValueError(f"{which} varies with {listing(frame.columns)}. Choose one value of it.")
    rows, fixed = next(results._rows(which, frame))
    if not np.isnan(fixed[0]):
        raise ValueError(f"{which} is fixed.")
    return rows[0], results._scales[which].link


def profile(results: RateResults, which: str, exog: Any, alpha: float, ax: Any) -> Any:
    """See `RateResults.plot_profile`."""
    row, link = _target(results, which, exog)
    if results._geometry.status(row[None])[0] == CONFOUNDED:
        raise ValueError(f"{which} is confounded, so its profile has no peak.")
    cut = results._quantile(alpha) ** 2
    with one_thread():
        curve = results._profile(row)
        low, high = (link or LINKS["logit"]).branch(np.array(curve.estimate))
        limits, wide = (
            np.array([curve.limit(c, -1, float(low)), curve.limit(c, 1, float(high))])
            for c in np.array([cut, 1.8 * cut]) * results.c_hat
        )
        wide = np.where(np.isfinite(wide), wide, curve.estimate)
        at = np.linspace(wide[0], wide[1], 41)
        if link is not None and link.asymptotic:  # evenly spaced probabilities
            at = link.forward(np.linspace(link.inverse(wide[0]), link.inverse(wide[1]), 41))
        drops = np.array([curve.drop(float(x)) for x in at]) / results.c_hat
    if link is not None:
        at, limits = link.inverse(at), np.sort(link.inverse(limits))
    ax = axes(ax)
    ax.plot(at, drops)
    ax.axhline(cut, color="grey", ls="--", lw=1)
    label = f"{100 * (1 - alpha):g}% interval: {limits[0]:.3g} to {limits[1]:.3g}"
    ax.vlines(limits[np.isfinite(limits)], 0, cut, color="grey", lw=1, label=label)
    ax.set_xlabel(plain(which) if link is None else _rate_label(which))
    ax.set_ylabel("Rise in -2 ln L" + " / c-hat" * (results.c_hat != 1))
    ax.set_ylim(0, None)
    ax.legend(frameon=False, loc="upper center")
    return ax


class _Axis(NamedTuple):
    label: str
    shown: Array
    estimate: float
    moves: Array  # of the coefficients, a row for each value shown


def _surface_axis(results: RateResults, name: str) -> _Axis:
    row, link = _target(results, name, None)
    if np.count_nonzero(row) != 1:
        raise ValueError(f"{name} has several coefficients. Name one of them.")
    j = int(row.argmax())
    estimate, se = results.params.iloc[j], results.bse.iloc[j]
    if link is None:
        steps = np.linspace(-4, 4, 51) * (se if se > 0 else 1)
        return _Axis(plain(name), estimate + steps, estimate, np.outer(steps, row))
    ends = link.inverse(estimate + np.array([-5, 5]) * se) if se > 0 else np.array([0, 1])
    shown = np.linspace(max(ends.min(), 1e-3), min(ends.max(), 1 - 1e-3), 51)
    moves = np.outer(link.forward(shown) - estimate, row)
    return _Axis(_rate_label(name), shown, float(link.inverse(estimate)), moves)


def surface(results: RateResults, x: str, y: str, ax: Any) -> Any:
    """See `RateResults.plot_surface`."""
    across, up = _surface_axis(results, x), _surface_axis(results, y)
    if (across.moves.any(axis=0) & up.moves.any(axis=0)).any():
        raise ValueError("x and y must be two different parameters.")
    params, loglike = results.params.to_numpy(), results.model.loglike
    values = np.array([[loglike(params + a + b) for a in across.moves] for b in up.moves])
    drop = np.minimum(2 * (results.llf - values) / results.c_hat, 1e6)
    ax = axes(ax)
    labels = {stats.chi2.ppf(level / 100, 2): f"{level:g}%" for level in (50, 80, 95, 99, 99.9)}
    ax.contourf(across.shown, up.shown, drop, [-1, *labels], cmap="Blues_r", alpha=0.7)
    lines = ax.contour(across.shown, up.shown, drop, list(labels), colors="black", linewidths=0.6)
    ax.clabel(lines, fmt=labels, fontsize="small")
    ax.plot(across.estimate, up.estimate, "+", color="white", markersize=10)
    ax.set(xlabel=across.label, ylabel=up.label, title="Joint likelihood regions")
    return ax


def residuals(table: pd.DataFrame, kind: str, ax: Any) -> Any:
    """Plot a table of residuals."""
    ax = axes(ax)
    for height, style in ((-2, ":"), (0, "-"), (2, ":")):
        ax.axhline(height, color="grey", ls=style, lw=1)
    shown = table[(table["expected"] > 0.01) | (table["observed"] > 0)]
    ax.plot(shown["expected"], shown[kind], "o", alpha=0.6)
    ax.set(xscale="log", xlabel="Expected count", ylabel=f"{kind.capitalize()} residual")
    return ax


def weights(labels: list[str], values: Array, criterion: str, ax: Any) -> Any:
    """Plot model weights, the best at the top."""
    ax = axes(ax)
    ax.bar_label(ax.barh(range(len(labels)), values), fmt="%.2f", padding=3, size="small")
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set(xlabel=f"{criterion} weight", xlim=(0, 1.08), ylim=(len(labels) - 0.4, -0.6))
    return ax
