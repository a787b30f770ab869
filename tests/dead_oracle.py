"""Slow, plain computations for dead recoveries, which share no code with the package."""

import numpy as np
import pandas as pd
from oracle import INVERSE
from state_oracle import predictor


def make_frame(rng, n=60, k=5, survival=0.7, p=0.5, reporting=0.4, fidelity=0.8, messy=False):
    """Simulate live-dead pairs. Messy ones have fractions, losses and dots."""
    rows, lost = [], []
    for _ in range(n):
        first, alive, here, pairs = rng.integers(k), True, True, ""
        for t in range(k):
            dot = messy and p and t > first and rng.random() < 0.08
            caught = t == first or (t > first and alive and here and rng.random() < p)
            dies = t >= first and alive and rng.random() > survival
            pairs += ("." if dot else str(int(caught))) + str(
                int(dies and rng.random() < reporting)
            )
            alive, here = alive and not dies, here and (t < first or rng.random() < fidelity)
        rows.append(pairs)
        lost.append(messy and "1" not in pairs[1::2] and rng.random() < 0.15)
    frame = pd.DataFrame({"ch": rows, "sex": rng.choice(["F", "M"], n), "mass": rng.normal(size=n)})
    frame["site"] = rng.choice(["a", "b", "c"], n)
    for t in range(1, k + 1):
        frame[f"size{t}"] = rng.normal(size=n)
    if messy:
        frame["freq"] = rng.uniform(0.5, 3, n) * np.where(lost, -1, 1)
    return frame


def joint_probability(pairs, survival, p, reporting, fidelity, lost=False):
    """Sum over the interval of death and that of leaving; k means not within the study."""
    live, dead, k = pairs[::2], pairs[1::2], len(pairs) // 2
    first, last = live.index("1"), live.rindex("1")
    total = 0.0
    for death in range(last, k + 1):
        for leaving in range(last, k + 1):
            if "1" in dead and death != dead.index("1"):
                continue
            chance = 1.0
            for t in range(first, k):
                chance *= survival[t] if t < death else 1 - survival[t] if t == death else 1
                chance *= fidelity[t] if t < leaving else 1 - fidelity[t] if t == leaving else 1
                if t < min(death, leaving, last if lost else k - 1):
                    chance *= {"1": p[t], "0": 1 - p[t], ".": 1.0}[live[t + 1]]
            if death < k and not lost:
                chance *= reporting[death] if "1" in dead else 1 - reporting[death]
            total += chance
    return total


def recovery_probability(pairs, survival, f, lost=False):
    first, dead = pairs.index("1") // 2, pairs[1::2]
    cells = {t: np.prod(survival[first:t]) * f[t] for t in range(first, len(dead))}
    return 1.0 if lost else cells[dead.index("1")] if "1" in dead else 1 - sum(cells.values())


def loglikeobs(frame, params, formulas, intervals, link="logit"):
    """Give each row's weighted ln L, for the model that has the rates of `formulas`."""
    live = frame.assign(ch=frame["ch"].str[::2], **{f"size{len(intervals) + 1}": 0.0})
    rates = {}
    for name, formula in formulas.items():
        eta = predictor(live, params, name, formula, int(name == "p"), intervals)
        rates[name] = INVERSE[link](eta) ** (intervals if name in ("survival", "fidelity") else 1)
    if "p" in rates:
        function, arguments = joint_probability, rates.values()
    else:
        f = (
            rates["recovery"]
            if "recovery" in rates
            else (1 - rates["survival"]) * rates["reporting"]
        )
        function, arguments = recovery_probability, (rates["survival"], f)
    weights = frame.get("freq", np.ones(len(frame)))
    rows = zip(frame["ch"], *arguments, weights, strict=True)
    return np.array([abs(w) * np.log(function(*row, w < 0)) for *row, w in rows])


def frame_with_slopes(seed, n=1500, k=7):
    """Simulate few recoveries, with a slope on mass in every rate. Also give the coefficients."""
    rng = np.random.default_rng(seed)
    mass, first = rng.normal(size=n), rng.integers(k - 1, size=n)
    truth = np.column_stack([[1.3, 0.6, -2.5, 1.8], rng.normal(0, 1, 4)])
    cells, (alive, here) = np.zeros((n, k, 2), dtype=int), np.ones((2, n), dtype=bool)
    for t in range(k):
        survives, seen, found, stays = rng.logistic(size=(4, n)) < truth @ [np.ones(n), mass]
        out = alive & (first <= t)
        cells[:, t, 0] = (first == t) | out & here & seen
        cells[:, t, 1] = out & ~survives & found
        alive, here = alive & (survives | ~out), here & (stays | ~out)
    histories = cells.astype("U1").reshape(n, -1).view(f"U{2 * k}").ravel()
    return pd.DataFrame({"ch": histories, "mass": mass}), truth.ravel()
