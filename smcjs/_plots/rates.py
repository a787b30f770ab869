"""Plots. Each takes Axes, or makes them, and returns them."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import stats

from smcjs._design.classes import Classes, classify, equal_cells, joint_labels
from smcjs._errors import import_extra, listing
from smcjs._inference.comparison import check_same_data, common_data
from smcjs._numerics.arrays import Array
from smcjs._numerics.geometry import CONFOUNDED, FIXED
from smcjs._numerics.links import LINKS, Link
from smcjs._parallel import one_thread

if TYPE_CHECKING:
    from smcjs._inference.results import RateResults

_LEGEND_LINES = 22
_FEW = 4  # a number with more values than this is held, and does not get a curve for each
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


def _wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(text, width, max_lines=4, placeholder=" ..."))


def _phrases(labels: pd.DataFrame, worded: Sequence[str]) -> list[str]:
    """Name each row; a class that is worded already needs no name before it."""
    return [
        ", ".join(plain(v) if n in worded else f"{plain(n)} {plain(v)}" for n, v in row.items())
        for row in labels.to_dict("records")
    ]


def _series(classes: Classes, x: str) -> list[tuple[str | None, Array]]:
    """Give the label and the rows of each series. Those that coincide are drawn once."""
    labels = classes.labels
    by_x = labels.groupby(x, dropna=False).nunique(dropna=False).max()
    names = [n for n in by_x.index if by_x[n] > 1 and n not in labels.attrs.get("held", ())]
    if not names:
        return [(None, np.arange(len(labels)))]
    own = labels.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
    position = pd.factorize(labels[x], use_na_sentinel=False)[0]
    drawn, joins = np.zeros((0, position.max() + 1)), []
    for series in range(own.max() + 1):
        values = np.full(drawn.shape[1], -1)
        values[position[own == series]] = classes.value[own == series]
        both = (drawn >= 0) & (values >= 0)
        alike = np.flatnonzero(both.any(axis=1) & ~(both & (drawn != values)).any(axis=1))
        if not len(alike):
            alike, drawn = np.array([len(drawn)]), np.vstack([drawn, values])
        drawn[alike[0]] = np.maximum(drawn[alike[0]], values)
        joins.append(alike[0])
    joint = joint_labels(labels[names].iloc[np.unique(own, return_index=True)[1]], np.array(joins))
    found: list[tuple[str | None, Array]] = []
    for series, phrase in enumerate(_phrases(joint, labels.attrs.get("worded", ()))):
        rows = np.flatnonzero(np.array(joins)[own] == series)
        found.append((phrase, np.sort(rows[np.unique(position[rows], return_index=True)[1]])))
    return found


def _style(i: int, n: int) -> dict[str, Any]:
    """Beyond the ten colours of the cycle, run through a colour map."""
    if n <= 10:
        return {}
    return {"color": import_extra("matplotlib", "plot").colormaps["turbo"]((i + 0.5) / n)}


def _state(ax: Any, held: Mapping[str, Any], also: str = "") -> str:
    """Say in the title what is held fixed."""
    values = ", ".join(f"{plain(name)} = {plain(value)}" for name, value in held.items())
    if title := "; ".join(filter(None, [f"Held at {values}" * bool(held), also])):
        ax.set_title(_wrapped(title, 60), loc="left", fontsize="small")
    return title


def _explain(ax: Any, held: Mapping[str, Any], also: str = "") -> None:
    """Add the title, and a legend outside the plot, where it cannot pass for estimates."""
    title = _state(ax, held, also)
    handles, labels = ax.get_legend_handles_labels()
    style = {"frameon": False, "fontsize": "small"}
    if not labels:
        return
    if not title and len(labels) <= 6 and max(map(len, labels)) <= 22:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, **style)
        return
    labels = [_wrapped(label, 28) for label in labels]
    most = _LEGEND_LINES // max(label.count("\n") + 1 for label in labels)
    shown = np.unique(np.linspace(0, len(labels) - 1, most).round().astype(int))
    ax.legend(
        [handles[i] for i in shown],
        [labels[i] for i in shown],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        title=f"{len(shown)} of {len(labels)} series" if len(shown) < len(labels) else None,
        title_fontsize="small",
        labelspacing=0.3,
        **style,
    )


def _points(ax: Any, at: Array, part: pd.DataFrame, **style: Any) -> None:
    """Draw estimates with their intervals; one that is not ordinary is hollow."""
    value, ordinary = part["estimate"].to_numpy(), (part["status"] == "ok").to_numpy()
    (line,) = ax.plot(at[ordinary], value[ordinary], "o", **style)
    ax.vlines(at, part["lower"], part["upper"], color=line.get_color())
    ax.plot(at[~ordinary], value[~ordinary], "o", color=line.get_color(), markerfacecolor="white")


def _flag_key(ax: Any, table: pd.DataFrame) -> None:
    if flags := sorted({"boundary", "fixed", "unreplicated"} & set(table["status"])):
        ax.plot([], [], "o", color="grey", markerfacecolor="white", label=" or ".join(flags))


def _horizontal(labels: pd.DataFrame) -> str | None:
    """Choose the variable of the horizontal axis: time or age, or else another number."""
    names = [name for name in labels if name not in labels.attrs.get("held", ())]
    plain_names = [name for name in names if name not in labels.attrs.get("worded", ())]
    timed = [name for name in ("time", "Time", "age", "Age") if name in plain_names]
    numbers = [n for n in names if is_numeric_dtype(labels[n]) and labels[n].nunique() > 2]
    return next(iter([*timed, *numbers]), None)


def estimates(
    classes: Classes, table: pd.DataFrame, which: str, x: str | None, ax: Any, truth: Any = None
) -> Any:
    """Plot a table of probabilities, which has a row for each class."""
    ax, labels, held = axes(ax), classes.labels, classes.labels.attrs.get("held", {})
    if x is not None and x not in labels:
        raise ValueError(f"x must be a variable of {which}: {listing(labels)}; got {x!r}.")
    series: Sequence[tuple[str | None, Array]]
    varying = [name for name in labels if name not in held]
    x = x or _horizontal(labels)
    if x is None and varying and len(np.unique(classes.value)) == len(labels):
        x = varying[0]
    if x is None:  # each class has its own place on the axis
        first = np.unique(classes.value, return_index=True)[1]
        phrases = _phrases(
            joint_labels(labels[varying], classes.value), labels.attrs.get("worded", ())
        )
        values = pd.Series([phrase.replace(r"\$", "$") for phrase in phrases] or ["all"])
        values, series = values.iloc[classes.value], [(None, first)]
    else:
        values, series = labels[x], _series(classes, x)
    numeric = is_numeric_dtype(values) and values.dtype != bool and values.notna().all()
    position, ticks = pd.factorize(values, use_na_sentinel=False)
    if numeric:
        position, ticks = values.to_numpy(dtype=float), np.sort(ticks)
    spacing = np.diff(np.unique(position)).min() if len(ticks) > 1 else 1.0
    room = max(spacing, np.ptp(position) / max(3 * len(ticks), 12))
    for i, (label, rows) in enumerate(series):
        at = position[rows] + (i - (len(series) - 1) / 2) * room * min(0.12, 0.6 / len(series))
        _points(ax, at, table.iloc[rows], label=label, **_style(i, len(series)))
        if truth is not None:
            ax.plot(at, truth[rows], "x", color="black", label=None if i else "true value")
    for at in np.unique(position[(table["status"] == "confounded").to_numpy()]):
        ax.text(at, 0.03, "confounded", rotation=90, ha="center", color="grey", fontsize="small")
    if not numeric or (len(ticks) <= 12 and np.ptp(position) < 12 * spacing):
        _name_ticks(ax, np.unique(position), [plain(tick) for tick in ticks])
    _flag_key(ax, table)
    margin = max(room / 2, 0.3 * room + 0.03 * np.ptp(position))
    ax.set_xlim(position.min() - margin, position.max() + margin)
    ax.set(xlabel=_wrapped(plain(x or ""), 60), ylabel=_rate_label(which), ylim=(-0.04, 1.04))
    _explain(ax, {name: value for name, value in held.items() if name != x})
    return ax


def _name_ticks(ax: Any, position: Array, names: list[str]) -> None:
    width = max(60 // len(names), 1)
    if max(len(word) for name in names for word in [*name.split(), ""]) <= width:
        ax.set_xticks(position, [_wrapped(name, width) for name in names])
    else:
        step = -(-len(names) // 40)
        short = [name if len(name) <= 26 else f"{name[:11]}...{name[-12:]}" for name in names]
        ax.set_xticks(position[::step], short[::step], rotation=90, fontsize="small")


def _curves(
    results: RateResults, name: str, which: str, at: Mapping[str, Any]
) -> tuple[Classes, pd.DataFrame]:
    """Give the points of a curve for each class, and the cells that they stand for."""
    rate, formula = results.model._predictor(which), results.model._rates[which].formula
    cells = results.model._cells(which, [name, *rate.classed])
    if name not in formula.names or not is_numeric_dtype(cells[name]):
        raise ValueError(
            f"{name!r} is not a numeric variable of {which}: {listing(formula.names)}."
        )
    if unknown := [other for other in at if other == name or other not in rate.names]:
        others = listing(other for other in rate.names if other != name)
        raise ValueError(f"at names {unknown[0]!r}. The other variables of {which}: {others}.")
    grid = pd.DataFrame({name: np.linspace(cells[name].min(), cells[name].max(), 101)})
    held = {n: value for n, value in cells.attrs["held"].items() if n in formula.names}
    compared = {n for f in formula.factors.values() if name in f.names for n in f.compared}
    for other in set(formula.names) - {name, *rate.classed, *compared}:
        if is_numeric_dtype(cells[other]) and cells[other].nunique() > _FEW:
            held[other] = float(cells[other].drop_duplicates().mean())
    held = {n: held[n] for n in formula.names if n in held and n not in at}
    free = [other for other in formula.names if other not in (name, *held, *at)]
    frame = cells[free].dropna().drop_duplicates() if free else pd.DataFrame(index=[0])
    for other, values in {name: grid[name][0], **held, **at}.items():
        frame = frame.merge(pd.DataFrame({other: pd.Series(values)}), how="cross")
    frame.attrs = {"continuous": cells.attrs.get("continuous", [])}
    classes = classify(frame, [rate], [frame], along=name)
    labels, frame = (
        part.drop(columns=name).merge(grid, how="cross")
        for part in (classes.labels, frame.iloc[classes.example])
    )
    held |= {other: value for other, value in at.items() if np.ndim(value) == 0}
    labels.attrs = {"worded": classes.labels.attrs["worded"], "held": held}
    return Classes(labels, np.arange(len(frame)), equal_cells([rate], [frame])), frame


def covariate(
    results: RateResults,
    name: str,
    which: str,
    at: Mapping[str, Any],
    points: RateResults | None,
    alpha: float,
    ax: Any,
) -> Any:
    """See `RateResults.plot_covariate`."""
    classes, frame = _curves(results, name, which, at)
    table, series = results.probabilities(which, frame, alpha=alpha), _series(classes, name)
    ax = axes(ax)
    for i, (label, rows) in enumerate(series):
        x, part = frame[name].iloc[rows], table.iloc[rows]
        if part["estimate"].isna().all():
            label = f"{label or which} (confounded)"
        (line,) = ax.plot(x, part["estimate"], label=label, **_style(i, len(series)))
        shade = min(0.2, 1 / len(series))
        ax.fill_between(x, part["lower"], part["upper"], color=line.get_color(), alpha=shade, lw=0)
    if points is not None:
        _free_estimates(ax, results, name, which, points, alpha)
    ax.set(xlabel=plain(name), ylabel=_rate_label(which), xmargin=0.09, ymargin=0.08)
    factors = set(results.model._predictor(which).formula.factors.values())
    fixed = set(results.model._rates[which].formula.factors)
    zero = [
        f.expression for f in factors if f.expression not in fixed and set(f.names) - set(frame)
    ]
    _explain(ax, classes.labels.attrs["held"], f"{listing(sorted(zero))} at 0" * bool(zero))
    return ax


def _free_estimates(
    ax: Any, results: RateResults, name: str, which: str, points: RateResults, alpha: float
) -> None:
    check_same_data([results, points])
    host = common_data([results, points]) or results
    labels, _, theirs = host.model._joint_cells(which, [results.model, points.model])
    cell = equal_cells([points.model._predictor(which)], [theirs])
    once = ~pd.DataFrame({"cell": cell, "x": labels[name]}).duplicated()
    x, theirs = labels[name][once].to_numpy(dtype=float), theirs[once]
    table = points.probabilities(which, theirs, alpha=alpha)
    _points(ax, x, table, color="black")
    _flag_key(ax, table)
    if "time" in theirs and len(table) <= 20:
        for time, at, value in zip(theirs["time"], x, table["estimate"], strict=True):
            ax.annotate(plain(time), (at, value), (4, 3), textcoords="offset points", size="small")


class _Target(NamedTuple):
    """What a name stands for: row @ params + offset, through the link if it is a probability."""

    row: Array
    offset: float
    link: Link | None
    held: Mapping[str, Any]


def _target(results: RateResults, which: str, exog: Any) -> _Target:
    names = results.params.index
    if which in names:
        target = _Target(np.eye(len(names))[names.get_loc(which)], 0.0, None, {})
    elif which not in results.model._rates:
        raise ValueError(f"{which!r} is not a rate or a coefficient: {listing(names)}.")
    elif len(frame := results._frame(which, exog)) != 1:
        raise ValueError(f"{which} varies with {listing(frame.columns)}. Choose one value of it.")
    else:
        rows, link = next(results._rows(which, frame)), results._scales[which].link
        target = _Target(rows.matrix[0], rows.offset[0], link, frame.to_dict("index").popitem()[1])
    if results._geometry.status(target.row[None])[0] == FIXED:
        raise ValueError(f"{which} is fixed.")
    return target


def profile(results: RateResults, which: str, exog: Any, alpha: float, ax: Any) -> Any:
    """See `RateResults.plot_profile`."""
    row, offset, link, held = _target(results, which, exog)
    if results._geometry.status(row[None])[0] == CONFOUNDED:
        raise ValueError(f"{which} is confounded, so its profile has no peak.")
    cut = results._quantile(alpha) ** 2
    offset += row[: len(results.params)] @ results._geometry.basis.origin
    with one_thread():
        curve = results._profile(row)
        ends = (link or LINKS["logit"]).branch(np.array(curve.estimate + offset))
        low, high = (float(end - offset) for end in ends)
        limits, wide = (
            offset + np.array([curve.limit(c, -1, low), curve.limit(c, 1, high)])
            for c in np.array([cut, 1.8 * cut]) * results.c_hat
        )
        wide = np.where(np.isfinite(wide), wide, curve.estimate + offset)
        at = np.linspace(wide[0], wide[1], 41)
        if link is not None and link.asymptotic:  # evenly spaced probabilities
            at = link.forward(np.linspace(link.inverse(wide[0]), link.inverse(wide[1]), 41))
        drops = np.array([curve.checked_drop(float(x - offset)) for x in at]) / results.c_hat
    if link is not None:
        at, limits = link.inverse(at), np.sort(link.inverse(limits))
    ax = axes(ax)
    ax.plot(at, drops)
    ax.axhline(cut, color="grey", ls="--", lw=1)
    label = f"{100 * (1 - alpha):g}% interval: {limits[0]:.3g} to {limits[1]:.3g}"
    ax.vlines(limits[np.isfinite(limits)], 0, cut, color="grey", lw=1, label=label)
    ax.set_xlabel(_wrapped(plain(which), 60) if link is None else _rate_label(which))
    ax.set_ylabel("Rise in -2 ln L" + " / c-hat" * (results.c_hat != 1))
    ax.set_ylim(0, None)
    _state(ax, held)
    ax.legend(frameon=False, loc="upper center")
    return ax


class _Axis(NamedTuple):
    label: str
    shown: Array
    estimate: float
    moves: Array  # of the coefficients, a row for each value shown


def _surface_axis(results: RateResults, name: str) -> _Axis:
    row, offset, link, _ = _target(results, name, None)
    if np.count_nonzero(row) != 1 or offset or row.max() != 1:
        raise ValueError(f"{name} has several coefficients. Name one of them.")
    j = int(row.argmax())
    estimate, se = results.params.iloc[j], results.bse.iloc[j]
    if link is None:
        steps = np.linspace(-4, 4, 51) * (se if se > 0 else 1)
        return _Axis(_wrapped(plain(name), 45), estimate + steps, estimate, np.outer(steps, row))
    ends = link.inverse(estimate + np.array([-5, 5]) * se) if se > 0 else np.array([0, 1])
    shown = np.linspace(max(ends.min(), 1e-3), min(ends.max(), 1 - 1e-3), 51)
    moves = np.outer(link.forward(shown) - estimate, row)
    return _Axis(_rate_label(name), shown, float(link.inverse(estimate)), moves)


def surface(results: RateResults, x: str, y: str, ax: Any) -> Any:
    """See `RateResults.plot_surface`."""
    if results.model._constraint is not None:
        raise ValueError("Moving two coefficients alone breaks the constraints. Use plot_profile.")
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
    others = "\n(other coefficients held at their estimates)" * (len(params) > 2)
    ax.set(xlabel=across.label, ylabel=up.label, title=f"Joint likelihood regions{others}")
    return ax


def residuals(table: pd.DataFrame, kind: str, ax: Any) -> Any:
    """Plot a table of residuals."""
    ax = axes(ax)
    for height, style in ((-2, ":"), (0, "-"), (2, ":")):
        ax.axhline(height, color="grey", ls=style, lw=1)
    shown = table[(table["expected"] > 0.01) | (table["observed"] > 0)]
    ax.plot(np.maximum(shown["expected"], 1e-12), shown[kind], "o", alpha=0.6)
    ax.set(xscale="log", xlabel="Expected count", ylabel=f"{kind.capitalize()} residual")
    return ax


def weights(labels: list[list[str]], values: Array, criterion: str, ax: Any) -> Any:
    """Plot model weights, the best at the top. Each label has a part for each rate."""
    texts = [plain(" ".join(parts)) for parts in labels]
    if max(map(len, texts)) > 40:
        texts = ["\n".join(_wrapped(plain(part), 44) for part in parts) for parts in labels]
    room = np.array([text.count("\n") + 1.6 for text in texts])  # in lines of text
    middle = np.cumsum(room) - room / 2
    if ax is None or (ax.figure.get_layout_engine() and len(ax.figure.axes) == 1):
        ax = axes(ax)  # the figure is this plot's alone, so it may grow
        ax.figure.set_figheight(max(ax.figure.get_figheight(), 0.16 * room.sum() + 0.7))
    size = np.clip(72 * (ax.figure.get_figheight() - 0.7) / room.sum() / 1.25, 5, 10)
    ax.bar_label(ax.barh(middle, values, 0.8 * room.min()), fmt="%.2f", padding=3, size="small")
    ax.set_yticks(middle, texts, fontsize=size)
    ax.set(xlabel=f"{criterion} weight", xlim=(0, 1.15), ylim=(room.sum() + 0.2, -0.2))
    return ax
