"""Slow, plain computations that share no code with the package."""

import formulaic
import numpy as np
import pandas as pd
from scipy import special, stats

INVERSE = {
    "logit": special.expit,
    "identity": lambda eta: eta,
    "log": np.exp,
    "hazard": lambda eta: np.exp(-np.exp(eta)),
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "loglog": lambda eta: np.exp(-np.exp(-eta)),
    "probit": stats.norm.cdf,
    "sine": lambda eta: (np.sin(eta) + 1) / 2,
}

# Nobody who is known to be alive is missed on occasion 2, so its p is 1.
EDGE = pd.DataFrame(
    {"ch": ["1111", "1101", "1100", "1000", "0111", "0101", "0100", "0011", "0010", "1110"]}
).assign(freq=[9, 6, 12, 20, 8, 5, 15, 11, 14, 7])


def make_frame(rng, n=60, k=5, phi=0.75, p=0.55, messy=False):
    """Simulate histories. Messy ones have fractions, losses and dots."""
    rows = []
    for _ in range(n):
        first, alive = rng.integers(k - 1), True
        history = ["0"] * first + ["1"]
        for _ in range(first + 1, k):
            alive = alive and rng.random() < phi
            dot = messy and rng.random() < 0.08
            history.append("." if dot else "1" if alive and rng.random() < p else "0")
        rows.append("".join(history))
    frame = pd.DataFrame({"ch": rows, "sex": rng.choice(["F", "M"], n), "mass": rng.normal(size=n)})
    frame["site"] = rng.choice(["a", "b", "c"], n)
    for t in range(1, k + 1):
        frame[f"size{t}"] = rng.normal(size=n)
    if messy:
        frame["freq"] = rng.uniform(0.5, 3, n) * rng.choice([1, -1], n, p=[0.85, 0.15])
    return frame


def history_probability(history, phi, p, lost=False):
    """Sum over every time of death; phi[t] and p[t] belong to the interval after occasion t."""
    first, last = history.index("1"), history.rindex("1")
    end = last if lost else len(history) - 1
    total = 0.0
    for alive_until in range(last, end + 1):
        chance = 1.0 if alive_until == end else 1 - phi[alive_until]
        for t in range(first, alive_until):
            chance *= phi[t] * {"1": p[t], "0": 1 - p[t], ".": 1.0}[history[t + 1]]
        total += chance
    return total


def long_frame(frame, shift, intervals, occasions=None):
    """Give a row for each animal and interval that the likelihood reads."""
    elapsed, rows = np.concatenate([[0], np.cumsum(intervals)]), []
    for i, animal in enumerate(frame.to_dict("records")):
        history = animal["ch"]
        first = history.index("1")
        end = history.rindex("1") if animal.get("freq", 1) < 0 else len(history) - 1
        for t in range(first, end):
            if shift and history[t + 1] == ".":
                continue
            at = t + shift
            age = round(float(elapsed[at] - elapsed[first]) + animal.get("born", 0), 9)
            row = {"animal": i, "interval": t, "time": at + 1, "Time": elapsed[at], "Age": age}
            row |= {"age": int(age) if age % 1 == 0 else str(age), "cohort": first + 1}
            row |= {"Cohort": elapsed[first], "trap": int(history[t] == "1")}
            rows.append(animal | row | {"size": animal.get(f"size{at + 1}")})
    cells = pd.DataFrame(rows)
    if occasions is not None:
        cells = cells.merge(occasions, how="left")
    return cells.astype(dict.fromkeys(["time", "age", "cohort"], "category"))


def loglikeobs(frame, params, formulas, links=("logit", "logit"), intervals=None, occasions=None):
    """Give each row's weighted ln L, from formulaic's own design matrices."""
    k = len(frame["ch"].iloc[0])
    intervals = np.ones(k - 1) if intervals is None else np.asarray(intervals)
    rates = np.zeros((2, len(frame), k - 1))
    for shift, name in enumerate(("phi", "p")):
        cells = long_frame(frame, shift, intervals, occasions)
        design = formulaic.model_matrix(formulas[shift], cells)
        names = [f"{name}.{column}" for column in design.columns]
        assert names == [n for n in params.index if n.startswith(f"{name}.")]
        eta = design.to_numpy(dtype=float) @ params[names].to_numpy()
        rates[shift, cells["animal"], cells["interval"]] = INVERSE[links[shift]](eta)
    weights = frame.get("freq", np.ones(len(frame)))
    return np.array(
        [
            abs(weight) * np.log(history_probability(history, phi**intervals, p, weight < 0))
            for history, weight, phi, p in zip(frame["ch"], weights, *rates, strict=True)
        ]
    )


def differences(function, at, step=1e-5):
    """Give the derivative of a function by each element, by central differences."""
    at = np.asarray(at, dtype=float)
    return np.array(
        [
            (function(at + move) - function(at - move)) / (2 * step)
            for move in step * np.eye(len(at))
        ]
    )


def chances(frame, phi, p):
    """Give the probability of each row's history; the rates are by (row, interval, ...)."""
    lost = frame.get("freq", np.ones(len(frame))) < 0
    rows = zip(frame["ch"], phi, p, lost, strict=True)
    return np.array([history_probability(*row) * np.ones(phi.shape[2:]) for row in rows])


def just_caught(frame):
    """Give `trap` by (row, interval)."""
    return np.array([[symbol == "1" for symbol in history[:-1]] for history in frame["ch"]]) * 1.0
