"""Where a mixture's usual figures say little, the user is told what to use."""

import numpy as np
import pytest

import smcjs
from smcjs import CJS, MixtureCJS


def test_the_bootstrap_gives_an_interval_to_a_mean_with_a_class_at_one():
    data = smcjs.simulate({"a": 0.5, "b": 0.97}, 0.5, {"a": [30] * 5, "b": [20] * 5}, seed=2)
    results = MixtureCJS(data, "mixture", "1").fit()
    mean = results.mean_probabilities().iloc[0]
    row = results.bootstrap(6, seed=1).mean_probabilities().iloc[0]
    assert mean["status"] == "boundary" and np.isnan(mean["se"])
    assert row["estimate"] == mean["estimate"] and 0.5 < row["lower"] < row["upper"] < 0.85
    figure = pytest.importorskip("matplotlib.figure")
    shown = results.plot_residuals(ax=figure.Figure().subplots()).lines[-1].get_ydata()
    assert shown.max() == results.resid_deviance.max()


def test_a_collapsed_fit_has_no_bootstrap():
    results = MixtureCJS(smcjs.simulate(0.8, 0.5, [50] * 6, seed=3), "mixture", "1").fit()
    with pytest.raises(ValueError, match="collapsed"):
        results.bootstrap(3)


def test_c_hat_over_a_vast_number_of_histories_warns():
    with pytest.warns(smcjs.DataWarning, match="goodness_of_fit"):
        CJS(smcjs.simulate(0.9, 0.3, [4] * 24, seed=1)).fit().estimate_c_hat()


def test_mistakes_name_their_remedy(frame):
    with pytest.raises(smcjs.DataError, match="use MixtureCJS"):
        CJS.from_formula("1", "mixture", frame)
    with pytest.raises(smcjs.DataError, match="mixture is '1', '2'"):
        MixtureCJS.from_formula("1", "mixture", data=frame, fix_phi={"mixture == 1": 0})
    with pytest.raises(TypeError, match="ModelSet"):
        smcjs.fit_models(frame, p="(1|animal)", model=smcjs.MixedCJS, nodes=15)
