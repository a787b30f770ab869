"""Time smcjs beside TMB, from a data frame in memory to estimates with standard errors.

    python benchmarks/speed.py [--long FILE.inp] [part of a workload's name ...]

Each workload runs in a fresh process, once to warm up and then several times; the median counts.
--long takes the histories of the long study from a file, in place of simulated ones.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.base.model import GenericLikelihoodModel

import smcjs

HERE = Path(__file__).parent


class Workload(NamedTuple):
    name: str
    animals: int
    occasions: int
    phi: str
    p: str
    repeats: int = 3
    target: float | None = None  # the wanted TMB time over ours; None leaves TMB out
    recapture: float = 0.5


WORKLOADS = [
    Workload("covariate", 20_000, 15, "sex + time + mass", "sex + time", 5, 15),
    Workload("groups", 100_000, 20, "sex*time", "sex*time", 15, 15),
    Workload("long", 3_631, 85, "time", "time", 15, 3, recapture=0.9),
    Workload("small", 300, 7, "sex*time", "sex*time", 21, 1 / 3),
    Workload("tenth", 100_000, 20, "sex + time + mass", "sex + time"),
    Workload("million", 1_000_000, 20, "sex + time + mass", "sex + time"),
    Workload("time-varying", 20_000, 15, "sex + time + size", "sex + time"),
    Workload("age", 20_000, 15, "age + mass", "sex + time"),
    Workload("interaction", 20_000, 15, "time*mass", "sex + time"),
    Workload("trap", 20_000, 15, "sex + time + mass", "trap + time"),
    Workload("spline", 20_000, 15, "time + bs(mass, df=5)", "sex + time"),
    Workload("wide", 10_000, 250, " + ".join(f"x{i}" for i in range(100)), "1", 1),
    Workload("sites", 20_000, 15, "site + mass", "sex + time"),
]


def make_frame(work):
    rng = np.random.default_rng(1)
    n, k = work.animals, work.occasions
    animals = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "mass": rng.normal(100, 15, n)})
    yearly = rng.normal(0, 0.3, (2, k + 1))
    data = smcjs.simulate(
        lambda time, sex, mass: expit(
            1.3 + yearly[0, time] + 0.3 * (sex == "M") + (mass - 100) / 50
        ),
        lambda time: expit(np.log(work.recapture / (1 - work.recapture)) + yearly[1, time]),
        animals.assign(time=rng.integers(1, k, n)),
        times=range(1, k + 1),
        seed=rng,
    )
    frame = data.to_frame()[["ch", "sex", "mass"]]
    if "size" in work.phi:
        frame = frame.assign(**{f"size{t}": rng.normal(size=n) for t in range(1, k)})
    if "x99" in work.phi:
        frame = frame.join(pd.DataFrame(rng.normal(size=(n, 100))).add_prefix("x"))
    if "site" in work.phi:
        frame["site"] = [f"s{i}" for i in rng.integers(200, size=n)]
    return frame


def timed(task, repeats):
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[1:])), result


def peak_megabytes():
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), np.nan)


def run_smcjs(work, path):
    warnings.simplefilter("ignore")
    frame = pd.read_pickle(path)

    def fit():
        results = smcjs.CJS.from_formula(work.phi, work.p, frame).fit()
        assert results.converged and results.bse.notna().any()
        return results

    seconds, _ = timed(lambda: fit().llf, work.repeats)
    results = fit()
    row = {"seconds": seconds, "llf": results.llf, "MB": peak_megabytes()}
    for name, task in {"summary": results.summary, "probabilities": results.probabilities}.items():
        began = time.perf_counter()
        task()
        row[name] = time.perf_counter() - began
    return row


def run_tmb(work, frame, folder, script="tmb.R", template="cjs.cpp"):
    folder.mkdir(parents=True, exist_ok=True)
    frame.to_csv(folder / "data.csv", index=False)
    shutil.copy(HERE / template, folder)
    arguments = [script, folder, "data.csv", work.phi, work.p, work.repeats]
    output = subprocess.run(
        ["Rscript", *map(str, arguments)], capture_output=True, text=True, cwd=HERE
    )
    if output.returncode:
        sys.exit(f"TMB failed:\n{output.stderr}")
    seconds, llf, megabytes = map(float, output.stdout.rpartition("RESULT")[2].split())
    return {"TMB seconds": seconds, "TMB llf": llf, "TMB MB": megabytes}


def has_tmb():
    check = ["Rscript", "-e", "library(TMB)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


class PlainCJS(GenericLikelihoodModel):
    """phi and p by sex and time, with statsmodels' numerical derivatives."""

    def __init__(self, frame, by_sex):
        counts = frame.value_counts(["ch", "sex"]).reset_index()
        self.seen = np.array([[c == "1" for c in history] for history in counts["ch"]])
        self.group = (counts["sex"] == "M").to_numpy(dtype=int) * by_sex
        self.shape = (2, 1 + by_sex, self.seen.shape[1] - 1)
        super().__init__(counts["count"].to_numpy(dtype=float))
        self.data.xnames = [f"b{i}" for i in range(np.prod(self.shape))]

    def loglikeobs(self, params):
        phi, p = expit(params.reshape(self.shape))[:, self.group]
        k, seen = self.seen.shape[1], self.seen
        first, last = seen.argmax(axis=1), k - 1 - seen[:, ::-1].argmax(axis=1)
        chi = np.ones(seen.shape)
        for t in reversed(range(k - 1)):
            chi[:, t] = 1 - phi[:, t] + phi[:, t] * (1 - p[:, t]) * chi[:, t + 1]
        known = (first[:, None] <= np.arange(k - 1)) & (np.arange(k - 1) < last[:, None])
        steps = np.log(np.where(known, phi * np.where(seen[:, 1:], p, 1 - p), 1)).sum(axis=1)
        return self.endog * (steps + np.log(chi[np.arange(len(last)), last]))


def plain_models():
    frame = make_frame(WORKLOADS[3])
    for formula, by_sex in (("time", 0), ("sex*time", 1)):

        def plain(by_sex=by_sex):
            model = PlainCJS(frame, by_sex)
            return model.fit(np.zeros(np.prod(model.shape)), "bfgs", disp=0).llf

        theirs, their_llf = timed(plain, 3)
        ours, llf = timed(lambda f=formula: smcjs.CJS.from_formula(f, f, frame).fit().llf, 9)
        assert llf >= their_llf - 1e-6
        print(f"300 x 7, {formula}: numerical derivatives {theirs:.3f} s, smcjs {ours:.3f} s")


def profile_limits():
    results = smcjs.CJS.from_formula(
        "time", "time", make_frame(Workload("", 5000, 40, "", ""))
    ).fit()
    likelihood = results._fit.spec.likelihood
    hessian, _ = timed(lambda: likelihood.evaluate(results._fit.z), 200)
    seconds, table = timed(lambda: results.probabilities("phi", interval="profile"), 5)
    each = seconds / table[["lower", "upper"]].count().sum()
    print(f"5,000 x 40, a profile limit: {each * 1e3:.2f} ms, {each / hessian:.1f} Hessians")


def model_set():
    frame = make_frame(WORKLOADS[0])
    formulas = ["1", "sex", "time", "sex + time", "sex + time + mass"]
    for n_jobs in (1, 2):
        seconds, _ = timed(
            lambda n=n_jobs: smcjs.fit_models(frame, formulas, formulas, n_jobs=n, progress=False),
            3,
        )
        print(f"25 models of 20,000 x 15 (9 with mass), n_jobs={n_jobs}: {seconds:.2f} s")


def main(words, long):
    warnings.simplefilter("ignore")
    with_tmb, rows = has_tmb(), {}
    if not with_tmb:
        print("R with TMB was not found (Debian: r-base-dev r-cran-tmb); timing smcjs alone.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for work in WORKLOADS:
            if words and not any(word in work.name for word in words):
                continue
            given = long and work.name == "long"
            frame = smcjs.read(long).to_frame()[["ch"]] if given else make_frame(work)
            frame.to_pickle(folder / "data.pickle")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row = rows[work.name] = pool.submit(
                    run_smcjs, work, folder / "data.pickle"
                ).result()
            if with_tmb and work.target:
                row |= run_tmb(work, frame, folder)
                row |= {"ratio": row["TMB seconds"] / row["seconds"], "target": work.target}
                row["llf gain"] = row["llf"] - row.pop("TMB llf")
                assert row["llf gain"] > -1e-8, f"TMB found a higher likelihood on {work.name}"
    table = pd.DataFrame(rows).T.drop(columns="llf", errors="ignore")
    print(table.to_string(float_format=lambda x: f"{x:.3g}" if x < 100 else f"{x:.0f}", na_rep=""))
    if {"tenth", "million"} <= set(rows):
        print(f"million / tenth: {rows['million']['seconds'] / rows['tenth']['seconds']:.1f}")
    if not words or "profile" in words:
        profile_limits()
    if not words:
        plain_models()
        model_set()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--long")
    main(**vars(parser.parse_args()))
