"""Time Multistate beside TMB, from a data frame in memory to estimates with standard errors.

    python benchmarks/multistate.py [--data FOLDER] [--build FOLDER] [part of a name ...]

--data names the folder of geese.inp and pocket_mouse.inp; without it they are left out. --build
keeps the compiled template. Timing is as in speed.py, and psi is "state:to" throughout.
multistate.cpp says how its two forms differ.
"""

import argparse
import multiprocessing
import os
import string
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from speed import has_tmb, peak_megabytes, run_tmb, timed

import smcjs

BY_TIME = "state + time"


class Workload(NamedTuple):
    name: str
    source: str | tuple[int, int]  # a file, or the animals and occasions to simulate
    phi: str
    p: str
    repeats: int = 3
    target: float | None = None  # the wanted TMB time over ours; None leaves TMB out
    states: str = "ABC"


WORKLOADS = [
    Workload("groups", (100_000, 15), BY_TIME, BY_TIME, 3, 30),
    Workload("covariate", (10_000, 10), f"{BY_TIME} + mass", BY_TIME, 3, 5),
    Workload("mice", "pocket_mouse.inp", "state", "state", 3, 5),
    Workload("geese", "geese.inp", BY_TIME, BY_TIME, 21, 1, "123"),
    Workload("two slopes", (10_000, 10), f"{BY_TIME} + mass", f"{BY_TIME} + mass", 1),
    Workload("tenfold", (100_000, 10), f"{BY_TIME} + mass", BY_TIME, 1),
    Workload("twenty states", (20_000, 10), "state", "state", 1, None, string.ascii_uppercase[:20]),
]


def simulated(n, k, states, seed=1):
    rng, n_states = np.random.default_rng(seed), len(states)
    mass, first = rng.normal(100, 15, n), rng.integers(k - 1, size=n)
    yearly, by_state = rng.normal(0, 0.3, (2, k)), rng.normal(0, 0.4, (2, n_states))
    psi = 0.7 * np.eye(n_states) + 0.3 * rng.dirichlet(np.full(n_states, 3), n_states)
    state, alive = rng.integers(n_states, size=n), np.ones(n, dtype=bool)
    codes, cells = np.array(list(states)), np.full((n, k), "0")
    cells[np.arange(n), first] = codes[state]
    for t in range(k - 1):
        marked = first <= t
        phi = expit(1.3 + yearly[0, t] + by_state[0, state] + (mass - 100) / 50)
        alive &= ~marked | (rng.random(n) < phi)
        moved = (rng.random((n, 1)) > psi.cumsum(axis=1)[state, :-1]).sum(axis=1)
        state = np.where(marked, moved, state)
        seen = marked & alive & (rng.random(n) < expit(yearly[1, t] + by_state[1, state]))
        cells[seen, t + 1] = codes[state[seen]]
    return pd.DataFrame({"ch": cells.view(f"U{k}").ravel(), "mass": mass})


def run_smcjs(work, frame):
    warnings.simplefilter("ignore")

    def fit():
        results = smcjs.Multistate.from_formula(work.phi, work.p, frame, states=work.states).fit()
        assert results.converged and results.bse.notna().any()
        return results.llf

    seconds, llf = timed(fit, work.repeats)
    return {"seconds": seconds, "llf": llf, "MB": peak_megabytes()}


def main(words, data, build):
    with_tmb, rows = has_tmb(), {}
    if not with_tmb:
        print("R with TMB was not found (Debian: r-base-dev r-cran-tmb); timing smcjs alone.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(build or temporary).resolve()
        for work in WORKLOADS:
            from_file = isinstance(work.source, str)
            if (words and not any(word in work.name for word in words)) or (from_file and not data):
                continue
            if from_file:
                given = smcjs.read(Path(data) / work.source, states=work.states)
                frame = given.to_frame()[["ch", "freq"]]
            else:
                frame = simulated(*work.source, work.states)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row = rows[work.name] = pool.submit(run_smcjs, work, frame).result()
            if with_tmb and work.target:
                row["target"] = work.target
                for tuned, form in enumerate(("textbook", "tuned")):
                    os.environ["TUNED"] = str(tuned)
                    tmb = run_tmb(work, frame, folder, "multistate.R", "multistate.cpp")
                    assert row["llf"] > tmb["TMB llf"] - 1e-6, f"TMB is higher on {work.name}"
                    row[f"{form} TMB"] = tmb["TMB seconds"]
                    row[f"{form} ratio"] = tmb["TMB seconds"] / row["seconds"]
    table = pd.DataFrame(rows).T.drop(columns="llf")
    print(table.to_string(float_format=lambda x: f"{x:.3g}" if x < 100 else f"{x:.0f}", na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--data")
    parser.add_argument("--build")
    main(**vars(parser.parse_args()))
