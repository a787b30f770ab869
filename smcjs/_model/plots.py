"""Plots. Each takes Axes, or makes them, and returns them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from smcjs._core.arrays import Array
from smcjs._core.geometry import CONFOUNDED, FIXED
from smcjs._errors import import_extra, listing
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
        ax.legend(frameon=False, fontsize="small")


def _points(ax: Any, at: Array, part: pd.DataFrame, **style: Any) -> None:
    """Draw estimates with their intervals; one that is not ordinary is hollow."""
    value, ordinary = part["estimate"].to_numpy(), (part["status"] == "ok").to_numpy()
    (line,) = ax.plot(at[ordinary], value[ordinary], "o", **style)
    ax.vlines(at, part["lower"], part["upper"], color=line.get_color())
    ax.plot(at[~ordinary], value[~ordinary], "o", color=line.get_color(), markerfacecolor="white")


def _flag_key(ax: Any, table: pd.DataFrame) -> None:
    if flags := sorted({"boundary", "fixed"} & set(table["status"])):
        ax.plot([], [], "o", color="grey", markerfacecolor="white", label=" or ".join(flags))


def estimates(table: pd.DataFrame, which: str, x: str | None, ax: Any) -> Any:
    """Plot a table of probabilities."""
    ax, names = axes(ax), list(table.columns[:-5])
    if x is not None and x not in names:
        raise ValueError(f"x must be a variable of {which}: {listing(names)}; got {x!r}.")
    x = x or next((name for name in ("time", "Time", *names) if name in names), None)
    values = table[x] if x else pd.Series("all", table.index)
    numeric = pd.api.types.is_numeric_dtype(values)
    ticks = np.sort(values.unique()) if numeric else values.unique()
    position = values.astype(float) if numeric else values.map({v: i for i, v in enumerate(ticks)})
    spacing = np.diff(np.unique(position)).min() if len(ticks) > 1 else 1.0
    series = list(_series(table, [name for name in names if name != x]))
    for i, (label, part) in enumerate(series):
        dodge = (i - (len(series) - 1) / 2) * spacing * min(0.12, 0.6 / len(series))
        _points(ax, position[part.index].to_numpy(dtype=float) + dodge, part, label=label)
    for at in position[table["status"] == "confounded"].unique():
        ax.text(at, 0.03, "confounded", rotation=90, ha="center", color="grey", fontsize="small")
    if len(ticks) <= 12 or not numeric:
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
    names = model._rates[which].formula.names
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
    ax.set(xlabel=plain(name), ylabel=_rate_label(which))
    _legend(ax)
    return ax


def _target(results: RateResults, which: str, exog: Any) -> tuple[Array, Any]:
    """Give the contrast that a name stands for, and the link if it is a probability."""
    names = results.params.index
    if which in names:
        row, link, status = (
            np.eye(len(names))[names.get_loc(which)],
            None,
            results._status[names.get_loc(which)],
        )
    elif which in results.model._rates:
        frame = results._frame(which, exog)
        if len(frame) != 1:
            raise ValueError(
                f"{which} varies with {listing(frame.columns)}. Choose one value of it."
            )
        row, link = next(results._rows(which, frame))[0][0], results._scales[which].link
        status = results._estimates(which, frame).status[0]
    else:
        raise ValueError(f"{which!r} is not a rate or a coefficient: {listing(names)}.")
    if status == FIXED:
        raise ValueError(f"{which} is fixed.")
    return row, link


def profile(results: RateResults, which: str, exog: Any, alpha: float, ax: Any) -> Any:
    """See `RateResults.plot_profile`."""
    row, link = _target(results, which, exog)
    if results._geometry.status(row[None])[0] == CONFOUNDED:
        raise ValueError(f"{which} is confounded, so its profile has no peak.")
    cut = results._quantile(alpha) ** 2
    with one_thread():
        curve = results._profile(row)
        ends = (
            (-np.inf, np.inf) if link is None else map(float, link.branch(np.array(curve.estimate)))
        )
        sides = list(zip((-1, 1), ends, strict=True))
        limits, wide = (
            np.array([curve.limit(c * results.c_hat, sign, end) for sign, end in sides])
            for c in (cut, 1.8 * cut)
        )
        wide = np.where(np.isfinite(wide), wide, curve.estimate)
        if link is None:
            shown = at = np.linspace(*wide, 41)
        else:
            shown = np.linspace(*link.inverse(wide), 41)
            at, limits = link.forward(shown), link.inverse(limits)
            if link.name == "sine":
                at = np.linspace(*wide, 41)
                shown = link.inverse(at)
        drops = np.array([curve.drop(float(x)) for x in at]) / results.c_hat
    ax = axes(ax)
    ax.plot(shown, drops)
    ax.axhline(cut, color="grey", ls="--", lw=1)
    low, high = np.sort(limits)
    label = f"{1 - alpha:.0%} interval: {low:.3g} to {high:.3g}"
    ax.vlines(limits[np.isfinite(limits)], 0, cut, color="grey", lw=1, label=label)
    scaled = "" if results.c_hat == 1 else " / c-hat"
    ax.set(
        xlabel=plain(which) if link is None else _rate_label(which),
        ylabel=f"Rise in -2 ln L{scaled}",
        ylim=(0, None),
    )
    ax.legend(frameon=False, loc="upper center")
    return ax


def surface(results: RateResults, x: str, y: str, ax: Any) -> Any:
    """See `RateResults.plot_surface`."""
    params, grids, moves = results.params.to_numpy(), [], []
    for name in (x, y):
        row, link = _target(results, name, None)
        j = int(np.abs(row).argmax())
        se = results.bse.iloc[j]
        if np.count_nonzero(row) != 1:
            raise ValueError(f"{name} has several coefficients. Name one of them.")
        if link is None:
            reach = 4 * se if se > 0 else 3.0
            shown = values = np.linspace(params[j] - reach, params[j] + reach, 51)
        else:
            ends = (
                np.clip(link.inverse(params[j] + np.array([-4, 4]) * se), 1e-3, 1 - 1e-3)
                if se > 0
                else (0.01, 0.99)
            )
            shown = np.linspace(*np.sort(ends), 51)
            values = link.forward(shown)
        grids.append(
            (
                shown,
                params[j] if link is None else link.inverse(params[j]),
                name if link is None else _rate_label(name),
            )
        )
        moves.append(np.outer(values - params[j], row))
    if (moves[0].any(axis=0) & moves[1].any(axis=0)).any():
        raise ValueError("x and y must be two different parameters.")
    loglike = np.array(
        [[results.model.loglike(params + a + b) for a in moves[0]] for b in moves[1]]
    )
    drop = np.minimum(2 * (results.llf - loglike) / results.c_hat, 1e6)
    ax, levels = axes(ax), np.array([0.5, 0.8, 0.95, 0.99, 0.999])
    heights = stats.chi2.ppf(levels, 2)
    ax.contourf(grids[0][0], grids[1][0], drop, [-1, *heights], cmap="Blues_r", alpha=0.7)
    lines = ax.contour(grids[0][0], grids[1][0], drop, heights, colors="black", linewidths=0.6)
    ax.clabel(
        lines,
        fmt={h: f"{100 * q:g}%" for h, q in zip(heights, levels, strict=True)},
        fontsize="small",
    )
    ax.plot(grids[0][1], grids[1][1], "+", color="white", markersize=10)
    ax.set(xlabel=grids[0][2], ylabel=grids[1][2], title="Joint likelihood regions")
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
