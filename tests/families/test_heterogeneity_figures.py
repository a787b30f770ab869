"""Figures of MARK and of an independent program, for files that are not ours to ship."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smcjs

FOLDER = Path(__file__).parents[3] / "shared" / "families"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the reference files are not here")

# model: rate -> (estimate, error) of each class, from the lowest up
ESTIMATES = {
    "mixture-sim": {
        "pi": [(0.74853, 0.04383), (0.25147, 0.04383)],
        "phi": [(0.51990, 0.02837), (0.87537, 0.01487)],
        "p": [(0.50710, 0.01254)],
    },
    "mixture-wolf": {
        "pi": [(0.7303, 0.0488), (0.2697, 0.0488)],
        "p": [(0.0660, 0.0127), (0.5024, 0.0283)],
        "phi": [(0.9540, 0.0107)],
    },
    "animal-wolf": {"phi": [(0.9569, 0.0103)], "p": [(0.0973, 0.0227)]},
}
MODELS = [
    *("mixture-sim", "mixture-sim-age", "mixture-wolf", "mixture-wolf-both"),
    *("animal-sim", "animal-sim-age", "animal-wolf", "animal-dipper"),
]


@pytest.mark.parametrize("name", MODELS)
def test_with_default_options(name):
    row = pd.read_csv(FOLDER / "models.csv", index_col="id").loc[name]
    data = smcjs.read(FOLDER / row["file"], **json.loads(row["read"]))
    model = getattr(smcjs, row["model"]).from_formula(data=data, **json.loads(row["arguments"]))
    results = model.fit()
    assert -2 * results.llf == pytest.approx(row["neg2llf"], abs=0.005)
    assert (results.n_estimable, results.nobs) == (row["n_estimable"], row["nobs"])
    for rate, figures in ESTIMATES.get(name, {}).items():
        assert_allclose(results.probabilities(rate)[["estimate", "se"]], figures, atol=1e-4)
    if name == "animal-wolf":
        assert results.random_sd.iloc[0] == pytest.approx(1.739, abs=1e-3)
