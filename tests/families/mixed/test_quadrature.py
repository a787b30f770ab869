"""Effects for animals and for small groups, against integrals on a fine, plain grid."""

import copy
import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smcjs
from smcjs import CJS, BoundaryWarning, DataWarning, MixedCJS

GRID = np.linspace(-7, 7, 141)
DENSITY = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
FIGURES = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def animals():
    rng = np.random.default_rng(2)
    marked = pd.DataFrame({"time": rng.integers(1, 4, 200), "u": rng.normal(0, 1.3, 200)})
    data = smcjs.simulate(0.85, lambda u: special.expit(u - 0.5), marked, times=range(1, 8), seed=2)
    return data.to_frame()[["ch"]].assign(ring=np.arange(200) + 500, sex=["F", "M"] * 100)


@pytest.fixture(scope="module")
def results(animals):
    return MixedCJS.from_formula("1", "(1|animal)", animals).fit()


@pytest.fixture(scope="module")
def pairs():
    rng, nest = np.random.default_rng(3), np.arange(160) // 2
    marked = pd.DataFrame({"time": 1, "nest": nest, "u": rng.normal(0, 1.2, 80)[nest]})
    data = smcjs.simulate(lambda u: special.expit(u + 1), 0.7, marked, times=range(1, 6), seed=3)
    return data.to_frame()[["ch", "nest"]]


def on_grid(frame, phi, p):
    """Give the chance of each history at each point of the grid, from constant rates there."""
    shape = (len(frame), len(frame["ch"].iloc[0]) - 1, len(GRID))
    return oracle.chances(frame, *(np.broadcast_to(special.expit(x), shape) for x in (phi, p)))


def animal_posterior(frame, x):
    return on_grid(frame, x[0], x[1] + x[2] * GRID) * DENSITY


def covariance(loglike, x):
    hessian = oracle.differences(lambda y: oracle.differences(loglike, y, 1e-3), x, 1e-3)
    return np.linalg.inv(-hessian)


def test_estimates_errors_and_effects_by_hand(animals, results):
    histories, counts = np.unique(animals["ch"], return_counts=True)

    def loglike(x):
        return counts @ np.log(animal_posterior(pd.DataFrame({"ch": histories}), x).sum(axis=1))

    x = np.array([*results.params, *results.random_sd])
    assert results.llf == pytest.approx(loglike(x), abs=2e-4)
    assert results.model.loglike(x[:2], 4.0) == pytest.approx(loglike([*x[:2], 4.0]), abs=5e-4)
    assert_allclose(oracle.differences(loglike, x), 0, atol=2e-3)
    cov = covariance(loglike, x)
    assert_allclose(results.cov_params(), cov[:2, :2], 1e-3)

    def mean(x):
        return integrate.quad(lambda b: special.expit(x[1] + x[2] * b) * stats.norm.pdf(b), -9, 9)[
            0
        ]

    slope, table = oracle.differences(mean, x), results.mean_probabilities("p")
    assert_allclose(table.iloc[0, :2].tolist(), [mean(x), np.sqrt(slope @ cov @ slope)], 1e-3)
    assert results.predict(which="p")[0] == pytest.approx(special.expit(x[1]))

    assert results.probabilities("p").attrs["held"] == {"(1|animal)": 0} != table.attrs["held"]

    def moment(x, power=1):
        posterior = animal_posterior(animals[:8], x)
        return posterior @ (x[2] * GRID) ** power / posterior.sum(axis=1)

    slopes, effects = oracle.differences(moment, x), results.random_effects[:8]
    variance = moment(x, 2) - moment(x) ** 2 + np.diag(slopes.T @ cov @ slopes)
    assert_allclose(effects[["estimate", "se"]].T, [moment(x), np.sqrt(variance)], atol=1e-3)
    for limit in results.random_sd_table().iloc[0, 1:3]:
        held = optimize.minimize(lambda y, sd=limit: -loglike([*y, sd]), x[:2])
        assert 2 * (results.llf + held.fun) == pytest.approx(3.8415, abs=0.01)


def test_effects_on_both_rates_with_every_feature():
    """Losses, dots, fractions, trap, unequal intervals, a fixed value and a variance by sex."""
    frame, lengths = oracle.make_frame(np.random.default_rng(1), 40, 5, messy=True), [1, 0.5, 2, 1]
    formulas = "mass + (1|animal)", "trap + (1|animal, by=sex)"
    model = MixedCJS.from_formula(*formulas, frame, intervals=lengths, fix_phi={"time == 2": 0.9})
    psi, grid = np.array([1, 0.4, -0.3, 0.6, 0.8, 0.5, 1.4]), GRID[::3]
    eta = (psi[0] + psi[1] * frame["mass"].to_numpy())[:, None, None, None] + psi[4] * grid[:, None]
    phi = np.repeat(special.expit(eta), 4, axis=1)
    phi[:, 1] = 0.9
    sd = np.where(frame["sex"] == "F", *psi[5:])[:, None, None, None]
    p = special.expit((psi[2] + psi[3] * oracle.just_caught(frame))[..., None, None] + sd * grid)
    phi, p = np.broadcast_arrays(phi ** np.reshape(lengths, (4, 1, 1)), p)
    weight = 3 * DENSITY[::3]
    chance = oracle.chances(frame, phi, p) @ weight @ weight
    expected = frame["freq"].abs() @ np.log(chance)
    assert model.loglike(psi[:4], psi[4:]) == pytest.approx(expected, abs=2e-4)
    rule = model._spec.quadrature()
    slopes = oracle.differences(lambda x: rule.evaluate(x, 1).gradient, psi)
    assert_allclose(rule.evaluate(psi).hessian, slopes, atol=1e-6)
    slopes = oracle.differences(lambda x: rule.evaluate(x, 0).value, psi)
    assert_allclose(rule.evaluate(psi).gradient, slopes, atol=1e-6)


@pytest.mark.parametrize("phi", ["mass + (1|animal)", "time"])
def test_many_animals_take_the_shared_blocks(phi):
    frame = oracle.make_frame(np.random.default_rng(1), 2500, 9, 0.95)
    spec = MixedCJS.from_formula(phi, "1" if "|" in phi else "(1|animal)", frame)._spec
    assert "SharedBlock" in {type(chunk.blocks[0]).__name__ for chunk in spec._pieces.chunks()}
    rule = spec.quadrature(5)
    at, move = rule.evaluate(rule.start), np.random.default_rng(0).normal(size=len(rule.start))
    ahead, behind = (rule.evaluate(rule.start + step * move) for step in (1e-5, -1e-5))
    assert at.gradient @ move == pytest.approx((ahead.value - behind.value) / 2e-5, rel=1e-6)
    assert_allclose(at.hessian @ move, (ahead.gradient - behind.gradient) / 2e-5, atol=1e-6)


def test_a_column_of_ids_means_the_same(animals, results):
    by_ring = MixedCJS.from_formula("1", "(1|ring)", animals).fit()
    assert isinstance(by_ring, smcjs.AnimalResults) and by_ring.llf == pytest.approx(results.llf)
    assert by_ring.random_effects["level"].tolist() == animals["ring"].tolist()
    assert_allclose(by_ring.random_effects["estimate"], results.random_effects["estimate"])
    draws = [own.bootstrap(2, seed=1).params for own in (by_ring, results)]
    assert_allclose(*draws)
    grouped = animals.assign(animal=[*"abcde"] * 40)
    assert len(MixedCJS.from_formula("1", "(1|animal)", grouped).fit().random_effects) == 5
    assert MixedCJS.from_formula("1", "(1|builtin_animal)", grouped).fit().llf == results.llf


def test_given_nodes_are_kept_and_checked(results):
    with pytest.warns(ConvergenceWarning, match="not settled with 5 nodes"):
        rough = results.model.fit(nodes=5)
    fine = pickle.loads(pickle.dumps(results.model.fit(nodes=60)))
    assert (rough.nodes, fine.nodes, fine.model.fit().nodes) == (5, 60, 60)
    assert abs(fine.llf - results.llf) < 2e-4 < abs(fine.llf - rough.llf)


def test_pairs_by_quadrature_and_by_laplace(pairs):
    def posterior(x):
        each = on_grid(pairs, x[0] + x[2] * GRID, x[1])
        return each[::2] * each[1::2] * DENSITY

    model = MixedCJS.from_formula("(1|nest)", "1", pairs)
    with pytest.warns(DataWarning, match='groups of phi...\\|nest. are small.*nodes="auto"'):
        laplace = model.fit()
    results = pickle.loads(pickle.dumps(model.fit(nodes=25)))
    x = np.array([*results.params, *results.random_sd])
    assert laplace.nodes is None and laplace.random_sd.iloc[0] < x[2]
    assert results.llf == pytest.approx(np.log(posterior(x).sum(axis=1)).sum(), abs=1e-5)
    slopes = oracle.differences(lambda y: np.log(posterior(y).sum(axis=1)).sum(), x)
    assert_allclose(slopes, 0, atol=1e-3)
    effects = posterior(x) @ (x[2] * GRID) / posterior(x).sum(axis=1)
    assert_allclose(results.predict(), special.expit(x[0] + effects), atol=1e-5)
    assert results.simulate(1).n_animals == 160


def test_large_groups_agree_with_laplace_even_in_an_marray():
    rng = np.random.default_rng(1)
    phi = {f"s{i}": special.expit(rng.normal(1, 0.7)) for i in range(8)}
    p = {site: special.expit(rng.normal(0, 0.5)) for site in phi}
    table = smcjs.simulate(phi, p, {site: [400] * 4 for site in phi}, seed=1).marray("group")
    model = MixedCJS(smcjs.CaptureData.from_marray(table), "(1|group)", "(1|group)")
    laplace, exact = model.fit(), model.fit(nodes="auto")
    assert exact.llf == pytest.approx(laplace.llf, abs=0.05)
    for rate in ("phi", "p"):
        tables = (own.probabilities(rate)[FIGURES] for own in (laplace, exact))
        assert_allclose(*tables, atol=2e-3)


def test_a_variance_of_zero_and_one_that_is_confounded():
    data = smcjs.simulate(0.7, 0.6, [100] * 6, seed=2)
    with pytest.warns(BoundaryWarning, match="estimated as 0"):
        results = MixedCJS(data, "(1|animal)").fit()
    plain = CJS(data).fit()
    assert results.llf == pytest.approx(plain.llf) and results.variance_test() == (0, 1)
    assert_allclose(results.mean_probabilities()[FIGURES], plain.probabilities()[FIGURES], 1e-5)
    once = pd.DataFrame({"ch": ["11", "10"], "freq": [70, 30]})
    results = MixedCJS.from_formula("(1|animal)", "1", once, fix_p=1).fit()
    assert results.n_estimable == 1 and results.random_sd.isna().all()
    assert results.probabilities()["status"][0] == "confounded"


def test_it_shares_tests_and_sets_with_cjs(results):
    data = results.model.capture_data
    models = smcjs.fit_models(data, p=["1", "(1|animal)"], model=MixedCJS, c_hat=8)
    mixed, plain = sorted(models.results, key=lambda own: -own.n_estimable)
    drop = 2 * (mixed.llf - plain.llf) / 8
    assert mixed.compare_lr_test(plain) == pytest.approx((drop, stats.chi2.sf(drop, 1) / 2, 1))
    assert mixed.variance_test()[0] == pytest.approx(drop, rel=1e-4)
    mean, before = mixed.mean_probabilities("p"), results.mean_probabilities("p")
    assert mean["se"][0] == pytest.approx(np.sqrt(8) * before["se"][0])
    weight = 1 / (1 + np.exp((mixed.qaicc - plain.qaicc) / 2))
    expected = weight * mean["estimate"] + (1 - weight) * plain.predict(which="p")
    assert_allclose(models.average("p")["estimate"], expected)
    wide = results.with_c_hat(2).random_sd_table().iloc[0]
    assert wide["upper"] > results.random_sd_table()["upper"].iloc[0]
    slim = copy.copy(results)
    slim.remove_data()
    assert pickle.loads(pickle.dumps(slim)).mean_probabilities("p").equals(before)


def test_simulated_histories_are_as_frequent_as_expected(animals):
    results = MixedCJS.from_formula("1", "(1|animal)", animals.assign(freq=200)).fit()
    counts = results.simulate(1).to_frame()["ch"].value_counts()
    expected = results.expected_histories(unobserved=True).set_index("history")["expected"]
    chi2 = ((counts.reindex(expected.index, fill_value=0) - expected) ** 2 / expected).sum()
    assert stats.chi2.sf(chi2, len(expected) - 3) > 0.01


@pytest.mark.filterwarnings("ignore:The chains mix poorly", "ignore:.*diverged")
def test_beside_year_effects_it_is_sampled(animals):
    pytest.importorskip("nutpie")
    frame = animals[:60].groupby("ch").size().reset_index(name="freq")
    model = MixedCJS.from_formula("(1|time)", "(1|animal)", frame)
    with pytest.raises(ValueError, match=r"one grouping.*Use sample\(\)"):
        model.fit()
    posterior = model.sample(300, tune=200, chains=1, seed=1, progress=False)
    posterior = pickle.loads(pickle.dumps(posterior))
    assert posterior.random_sd.columns.tolist() == model.variance_names
    assert [len(posterior.probabilities(rate)) for rate in ("phi", "p")] == [6, 1]
    exact = MixedCJS.from_formula("1", "(1|animal)", frame).fit().random_effects["estimate"]
    sampled = posterior.random_effects.filter(like="animal").mean()
    assert np.corrcoef(np.repeat(exact, frame["freq"]), sampled)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("formulas", "nodes", "message"),
    [
        (("(1|time)", "1"), 25, "one grouping.*Leave nodes out"),
        (("(1|sex)", "(1|animal)"), None, "in different ways"),
        (("(1|ring) + (1|animal)", "1"), None, "same effects"),
        (("1", "(1|animal)"), 1, "whole number from 5"),
    ],
)
def test_refusals(animals, formulas, nodes, message):
    with pytest.raises(ValueError, match=message):
        MixedCJS.from_formula(*formulas, animals[:40]).fit(nodes=nodes)


def test_an_marray_has_lost_the_individual():
    with pytest.raises(smcjs.DataError, match="needs capture histories"):
        MixedCJS(smcjs.datasets.load_swift(), "1", "(1|animal)")
