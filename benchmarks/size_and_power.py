"""Report the size of each test of fit under the null, and analytic against simulated power.

python benchmarks/size_and_power.py [replicates]
"""

import sys
import timeit
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import smcjs
from smcjs import CJS, Study

POWER = {
    "two groups": (
        Study({"a": 0.6, "b": 0.7}, 0.6, {"a": [30] * 6, "b": [30] * 6}),
        {"phi": "group"},
    ),
    "trap": (Study(0.75, lambda trap: 0.45 + 0.15 * trap, [80] * 6), {"p": "trap"}),
    "one bad year": (Study([0.7, 0.7, 0.55, 0.7, 0.7], 0.6, [100] * 5), {"phi": "time"}),
}


def null_replicate(marked, seed):
    warnings.simplefilter("ignore")
    data = smcjs.simulate(0.75, 0.5, {"a": [marked] * 7, "b": [marked] * 7}, seed=seed)
    gof, results = smcjs.goodness_of_fit(data, by="group"), CJS(data).fit()
    totals = gof.table.groupby("test", sort=False)[["statistic", "df"]].sum()
    pvalues = dict(zip(totals.index, stats.chi2.sf(totals["statistic"], totals["df"]), strict=True))
    pvalues |= {"total": gof.pvalue, "TEST 1": gof.test1.pvalue}
    pvalues |= gof.signed.groupby("test")["pvalue"].last().to_dict()
    pvalues["last capture"] = results.last_capture_test().pvalue
    c_hats = {
        "mean c-hat, tests": gof.c_hat,
        "mean c-hat, Fletcher": results.estimate_c_hat().c_hat,
    }
    return {name: pvalue < 0.05 for name, pvalue in pvalues.items()} | c_hats


def sparse_replicate(seed):
    signed = smcjs.goodness_of_fit(smcjs.simulate(0.6, 0.15, [15] * 29, seed=seed)).signed
    return signed.set_index("test")["pvalue"] < 0.05


def rejects(name, seed):
    warnings.simplefilter("ignore")
    study, alternative = POWER[name]
    data = study.simulate(seed)
    return CJS(data, **alternative).fit().compare_lr_test(CJS(data).fit())[1] < 0.05


def main(n):
    sizes = {
        f"{marked} a group and occasion": pd.DataFrame(
            Parallel(-1)(delayed(null_replicate)(marked, seed) for seed in range(n))
        ).mean()
        for marked in (25, 250)
    }
    print(pd.DataFrame(sizes).round(3).to_string())
    sparse = pd.DataFrame(Parallel(-1)(delayed(sparse_replicate)(seed) for seed in range(n)))
    print("Signed tests in a long, sparse study:", sparse.astype(float).mean().round(3).to_dict())
    print(f"Monte Carlo error at 0.05: {np.sqrt(0.95 * 0.05 / n):.3f}\n")
    for name, (study, alternative) in POWER.items():
        found = np.mean(Parallel(-1)(delayed(rejects)(name, seed) for seed in range(n)))
        error, analytic = np.sqrt(found * (1 - found) / n), study.power({}, alternative)["power"]
        print(f"{name}: analytic power {analytic:.3f}, simulated {found:.3f} (error {error:.3f})")
    seconds = timeit.timeit(lambda: smcjs.simulate(0.8, 0.5, [52_632] * 19, seed=1), number=1)
    print(f"\nSimulating a million animals x 20 occasions: {seconds:.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
