"""Simulation and study design."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import smcjs
from smcjs import CJS, DataError, Study, simulate


def test_simulated_histories_have_the_enumerated_frequencies():
    lengths = np.array([0.5, 2, 1, 1])
    table = simulate(
        lambda Age: np.where(Age > 2, 0.9, 0.6),
        lambda trap, time: 0.1 * time + 0.3 * trap,
        [200_000, 0, 0, 0],
        intervals=lengths,
        initial_age=1,
        seed=1,
    ).to_frame()
    observed = table.groupby("ch")["freq"].sum()
    phi = np.array([0.6, 0.6, 0.9, 0.9]) ** lengths
    chances = [
        oracle.history_probability(h, phi, [0.1 * (t + 2) + 0.3 * int(h[t]) for t in range(4)])
        for h in observed.index
    ]
    assert (
        len(observed) == 16
        and stats.chisquare(observed, np.multiply(chances, 200_000)).pvalue > 0.01
    )


def test_seeds_and_losses():
    a, b, c = (simulate(0.9, 0.8, [5000] * 3, losses=[0, 0.25, 0, 0], seed=s) for s in (1, 1, 2))
    assert a.summary().equals(b.summary()) and not a.summary().equals(c.summary())
    counts = a.summary()
    assert counts["lost"].tolist() == [
        0,
        pytest.approx(0.25 * counts["recaptured"][1], rel=0.09),
        0,
        0,
    ]


def test_simulating_a_fit_gives_its_coefficients_back():
    rng = np.random.default_rng(1)
    animals = pd.DataFrame({"time": rng.integers(1, 6, 6000), "x": rng.normal(size=6000)})
    phi = lambda x, Age: special.expit(0.5 + x + (Age > 0))  # noqa: E731
    options = {"times": range(1, 7), "intervals": [1, 2, 1, 0.5, 1], "losses": 0.1, "seed": 2}
    data = simulate(phi, lambda trap: special.expit(trap - 0.5), animals, **options)
    first = CJS(data, "x + I(Age > 0)", "trap").fit()
    assert (abs(first.params - [0.5, 1, 1, -0.5, 1]) < 3 * first.bse).all()
    again = first.simulate(3)
    second = CJS(again, "x + I(Age > 0)", "trap").fit()
    assert (abs(second.params - first.params) < 3 * first.bse).all()
    assert again.summary()["marked"].equals(data.summary()["marked"])
    assert again.summary()["lost"][:-1].sum() == pytest.approx(
        data.summary()["lost"][:-1].sum(), rel=0.15
    )


def test_simulated_tables_keep_their_margins(dipper, flood):
    assert flood.simulate(1).marray("sex")["released"].equals(dipper.marray("sex")["released"])
    for data in (smcjs.datasets.load_gull(), smcjs.datasets.load_starling()):
        again = CJS(data).fit().simulate(1)
        assert again.summary()["marked"].equals(data.summary()["marked"])
        assert not again.summary().equals(data.summary())
        assert smcjs.CaptureData.from_counts(again.to_frame()).n_animals == data.n_animals


def test_simulation_keeps_dots():
    frame = oracle.make_frame(np.random.default_rng(2), 200, messy=True)[["ch"]]
    again = CJS.from_formula("1", "1", frame).fit().simulate(1).to_frame()
    assert again["ch"].str.replace("1", "0").tolist() == frame["ch"].str.replace("1", "0").tolist()


@pytest.fixture
def binomial():
    """Two groups, one interval and certain recapture: two binomials."""
    return Study({"a": 0.5, "b": 0.7}, 1, {"a": [100], "b": [100]})


NULL, BY_GROUP = {"fix_p": 1}, {"phi": "group", "fix_p": 1}


def test_power_is_that_of_the_g_test(binomial):
    shift = stats.chi2_contingency([[50, 50], [70, 30]], False, "log-likelihood").statistic
    expected = stats.norm.sf(1.959964 - np.sqrt(shift)) + stats.norm.cdf(-1.959964 - np.sqrt(shift))
    assert binomial.power(NULL, BY_GROUP).tolist() == pytest.approx([expected, shift, 1])


def test_precision_and_bias(binomial):
    table = binomial.precision(BY_GROUP)
    assert_allclose(
        table[["true", "bias", "se"]], [[0.5, 0, 0.05], [0.7, 0, 0.21**0.5 / 10]], atol=1e-8
    )
    happy = Study(0.8, lambda trap: 0.3 + 0.4 * trap, [100] * 6)
    assert happy.precision({})["bias"][0] < -0.03
    assert_allclose(happy.precision({"p": "trap"}, "p")["bias"], 0, atol=1e-8)


def test_releases_needed(binomial):
    assert binomial.releases_for_precision(BY_GROUP, 0.03)["released"].tolist() == [278, 278]
    plan = binomial.releases_for_power(NULL, BY_GROUP, 0.95)
    enough, short = (
        Study({"a": 0.5, "b": 0.7}, 1, plan.assign(released=plan["released"] - n), times=[1, 2])
        for n in (0, 1)
    )
    assert short.power(NULL, BY_GROUP)["power"] < 0.95 <= enough.power(NULL, BY_GROUP)["power"]
    with pytest.raises(ValueError, match="null model is true"):
        Study(0.5, 1, {"a": [9], "b": [9]}).releases_for_power(NULL, BY_GROUP)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.2, 0.5, [9, 9]), "phi must be between 0 and 1"),
        (([0.5] * 3, 0.5, [9, 9]), "each of the 2 intervals"),
        ((0.5, lambda effort: effort, [9, 9]), "Unknown variable 'effort'"),
        (({"a": 0.5}, 0.5, {"a": [9], "b": [9]}), "each group: a, b"),
        ((0.5, 0.5, 100), "a number for each occasion"),
        ((0.5, 0.5, [9.5]), "whole numbers"),
        ((0.5, 0.5, pd.DataFrame({"time": [1]})), "times="),
    ],
)
def test_bad_studies(arguments, message):
    with pytest.raises(DataError, match=message):
        simulate(*arguments)


def test_history_in_symbols():
    written = smcjs.history_probability("0110010")
    assert str(written) == "phi2 p3 phi3 (1-p4) phi4 (1-p5) phi5 p6 chi6"
    assert smcjs.history_probability("101").latex == r"\phi_{1} (1-p_{2}) \phi_{2} p_{3}"
    assert smcjs.history_probability("1.10", lost=True).text == "phi1 phi2 p3"
    assert smcjs.history_probability("001").text == "1"
    with pytest.raises(DataError, match="at least one 1"):
        smcjs.history_probability("000")
