"""Report the recovery of a variance and of the ICC, and the coverage of their 95% intervals.

python benchmarks/random_effects.py [replicates by fit] [replicates by sample]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import smcjs

SHARED, OWN = 0.5, {"a": 0.3, "b": 0.5, "c": 0.7}
SAMPLER = {"draws": 500, "tune": 200, "chains": 2, "progress": False}


def variance(method, seed):
    """The poster's design: 300 animals, 10 occasions, p 0.5, intercept 1.38, variance 0.5."""
    rng = np.random.default_rng(seed)
    phi = special.expit(rng.normal(1.38, np.sqrt(0.5), 9))
    model = smcjs.MixedCJS(smcjs.simulate(phi, 0.5, [34] * 3 + [33] * 6, seed=rng), "(1|time)")
    if method == "fit":
        sd = model.fit().random_sd_table().iloc[0, :3]
    else:
        sd = model.sample(seed=seed, **SAMPLER).summary().iloc[-1][["median", "lower", "upper"]]
    return [("variance", 0.5, *sd**2)]


def icc(method, seed):
    """Three species, each with 100 animals marked on each of 20 occasions."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(1, SHARED, 20)
    phi = {name: special.expit(rng.normal(shared, sd)) for name, sd in OWN.items()}
    data = smcjs.simulate(phi, 0.6, {name: [100] * 20 for name in OWN}, seed=rng)
    options = SAMPLER if method == "sample" else {}
    table = smcjs.synchrony(data, "group", method=method, seed=seed, **options).icc
    return [(f"ICC {n}", SHARED**2 / (SHARED**2 + sd**2), *table.loc[n]) for n, sd in OWN.items()]


def replicate(method, seed):
    with warnings.catch_warnings(action="ignore"):
        return [(method, *row) for row in [*variance(method, seed), *icc(method, seed)]]


def main(n_fit=300, n_sample=100):
    tasks = [("fit", seed) for seed in range(n_fit)] + [
        ("sample", seed) for seed in range(n_sample)
    ]
    rows = [
        row for found in Parallel(-1)(delayed(replicate)(*task) for task in tasks) for row in found
    ]
    table = pd.DataFrame(rows, columns=["method", "quantity", "true", "estimate", "lower", "upper"])
    table["covered"] = (table["lower"] <= table["true"]) & (table["true"] <= table["upper"])
    table["zero"] = table["estimate"] == 0
    summary = table.groupby(["quantity", "method"], sort=False).agg(
        true=("true", "first"),
        mean=("estimate", "mean"),
        median=("estimate", "median"),
        zero=("zero", "mean"),
        coverage=("covered", "mean"),
        replicates=("covered", "size"),
    )
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
