"""Random slopes, as lme4 writes them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import smcjs
from smcjs import CJS, BoundaryWarning, ConfoundingWarning, MixedCJS


def sites(seed, cov):
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0.8, 0.3], cov, 30, method="cholesky")
    site, mass = np.arange(900) // 30, rng.integers(-2, 3, 900) * 0.75
    phi = special.expit(effects[site, 0] + effects[site, 1] * mass)
    alive = np.cumprod(rng.random((3, 900)) < phi, axis=0)
    seen = alive * (rng.random((3, 900)) < 0.7)
    histories = ["1" + "".join(map(str, own)) for own in seen.T]
    return pd.DataFrame({"ch": histories, "site": site, "mass": mass, "wet": site % 2})


FRAME = sites(1, [[0.5, 0.2], [0.2, 0.3]])


def fitted(phi, frame=FRAME):
    return MixedCJS.from_formula(phi, "1", frame).fit()


@pytest.fixture(scope="module")
def results():
    return fitted("mass + (1 + mass|site)")


def test_against_tmb(results):
    """TMB 1.9.2 gave these for FRAME: Rscript benchmarks/laplace.R . FRAME.csv slopes counts 1."""
    llf = -1514.9720052
    figures = [
        0.776288,
        0.222685,
        0.806765,
        0.108688,
        0.091223,
        0.089791,
        0.461635,
        0.381984,
        0.751259,
    ]
    assert results.llf == pytest.approx(llf, abs=1e-6)
    found = [*results.params, *results.bse, *results.random_sd, *results.random_corr]
    assert_allclose(found, figures, atol=5e-5)
    assert results.n_estimable == 6
    assert results.random_sd.index.tolist() == [
        "phi.(1 + mass|site)[Intercept]",
        "phi.(1 + mass|site)[mass]",
    ]
    again = results.model.loglike(results.params, results.random_sd, results.random_corr)
    assert again == pytest.approx(results.llf, abs=1e-8)
    with pytest.raises(ValueError, match="needs random_corr"):
        results.model.loglike(results.params, results.random_sd)
    with pytest.raises(ValueError, match="No effects can have"):
        results.model.loglike(results.params, results.random_sd, [1.2])


def test_units_and_origin_do_not_matter(results):
    other = fitted("mass + (mass|site)", FRAME.assign(mass=2000 + 50 * FRAME["mass"]))
    assert other.llf == pytest.approx(results.llf, abs=1e-7)
    assert_allclose(other.probabilities().iloc[:, 2:6], results.probabilities().iloc[:, 2:6], 1e-4)
    (a, b), r = results.random_sd, results.random_corr.iloc[0]
    assert other.random_sd.iloc[0] ** 2 == pytest.approx(a**2 - 80 * r * a * b + 1600 * b**2, 1e-4)
    slopes = (own.random_sd_table().iloc[1, :3].astype(float) for own in (other, results))
    assert_allclose(50 * next(slopes), next(slopes), 1e-3)


def test_profile_limits_by_brute_force(results):
    for i, side in [(0, "upper"), (1, "lower")]:
        limit = results.random_sd_table()[side].iloc[i]

        def minus(x, i=i, limit=limit):
            return -results.model.loglike(x[:3], np.insert(x[3:4], i, limit), np.tanh(x[4:]))

        best = optimize.minimize(minus, [*results.params, 0.6, 0.5], tol=1e-4)
        assert 2 * (results.llf + best.fun) == pytest.approx(3.841459, abs=1e-3)


def test_likelihood_ratio_tests(results):
    intercepts, apart = fitted("mass + (1|site)"), fitted("mass + (1 + mass||site)")
    assert apart.model.variance_names == ["phi.(1|site)", "phi.(0 + mass|site)"]
    assert apart.llf == pytest.approx(fitted("mass + (1|site) + (mass - 1|site)").llf)
    assert apart.llf == pytest.approx(results.model.loglike(apart.params, apart.random_sd, [0]))

    drop = 2 * (results.llf - intercepts.llf)
    mixture = stats.chi2.sf(drop, [1, 2]).mean()  # Stram and Lee's, for one more correlated effect
    assert results.compare_lr_test(intercepts) == pytest.approx((drop, mixture, 2))
    slope = results.variance_test("phi.(1 + mass|site)[mass]")
    assert slope == pytest.approx((drop, mixture), rel=2e-3)
    alone = results.compare_lr_test(fitted("mass + (0 + mass|site)"))
    level = results.variance_test("phi.(1 + mass|site)[Intercept]")
    assert level[0] == pytest.approx(alone[0], rel=1e-3)

    drop = 2 * (results.llf - apart.llf)  # a correlation of 0 is no boundary
    assert results.compare_lr_test(apart) == pytest.approx((drop, stats.chi2.sf(drop, 1), 1))
    drop = 2 * (apart.llf - intercepts.llf)
    assert apart.compare_lr_test(intercepts) == pytest.approx((drop, stats.chi2.sf(drop, 1) / 2, 1))
    for larger in ("mass + wet + Time + (1 + mass||site)", "mass + wet + (1 + Time|site)"):
        with pytest.raises(ValueError, match="not nested"):
            fitted(larger).compare_lr_test(results)


def test_predictions_use_each_sites_slope(results):
    effects = results.random_effects.query("level == '4'")
    assert effects["term"].tolist() == results.random_sd.index.tolist()
    line = results.params.iloc[:2].to_numpy() + effects["estimate"].to_numpy()
    new = pd.DataFrame({"site": 4, "mass": [-1.0, 2.5]})
    assert_allclose(results.predict(new, linear=True), line[0] + line[1] * new["mass"])
    median = results.predict(new[["mass"]], linear=True)
    assert_allclose(median, results.params.iloc[0] + results.params.iloc[1] * new["mass"])
    alone = fitted("(0 + mass|site)")
    with pytest.raises(ValueError, match=r"no column 'mass', which \(0 \+ mass\|site\) needs"):
        alone.predict({"site": 4})
    assert len(alone.probabilities(by_class=True)) == 30 * 4 + 1  # all are alike where mass is 0


def test_simulated_effects_have_the_fitted_covariance(results):
    rng = np.random.default_rng(0)
    draws = np.hstack([results._fit.drawn_effects(rng).reshape(2, 30) for _ in range(300)])
    assert_allclose(draws.std(axis=1), results.random_sd, 0.03)
    assert np.corrcoef(draws)[0, 1] == pytest.approx(results.random_corr.iloc[0], abs=0.03)
    assert results.simulate(1).n_animals == 900


def test_saving():
    results = fitted("(scale(mass)|site)")
    new, file, text = {"site": [1, 2], "mass": [0.3, 4.0]}, io.BytesIO(), str(results.summary())
    expected = results.probabilities("phi", new)
    results.save(file, remove_data=True)
    opened = smcjs.load(io.BytesIO(file.getvalue()))
    assert str(opened.summary()) == text and "[Intercept, scale(mass)]" in text
    assert opened.probabilities("phi", new).equals(expected)


def test_boundaries_and_confounding():
    with pytest.warns(BoundaryWarning, match=r"correlations in phi.\(1 \+ mass\|site\) are on"):
        tied = fitted("mass + (mass|site)", sites(3, [[0.5, 0.299], [0.299, 0.18]]))
    assert tied.random_corr.iloc[0] == pytest.approx(1) and tied.n_estimable == 6

    with pytest.warns(ConfoundingWarning) as caught:
        flat = fitted("(1 + wet|site)")  # two variances, for three parameters
    assert "varies within the groups" in str(caught[-1].message)
    by = fitted("(1|site, by=wet)")
    assert flat.llf == pytest.approx(by.llf) and flat.n_estimable == by.n_estimable
    assert flat.random_sd.iloc[0] == pytest.approx(by.random_sd.iloc[0], rel=1e-4)
    assert np.isnan([flat.random_sd.iloc[1], *flat.random_corr]).all()
    flat.remove_data()
    assert flat.random_effects[["estimate", "se"]].isna().all(axis=None)
    assert by.random_effects[["estimate", "se"]].notna().all(axis=None)

    alike = pd.concat([FRAME[:200].assign(site=site) for site in range(6)])
    with pytest.warns(BoundaryWarning, match="is estimated as 0"):
        none = fitted("mass + (mass|site)", alike)
    assert not none.random_sd.any() and "undefined" in str(none.summary())
    assert_allclose(none.bse, CJS.from_formula("mass", "1", alike).fit().bse, 1e-5)


@pytest.mark.parametrize(
    ("phi", "message"),
    [
        ("(1|site) + (mass|site)", "same effects"),
        ("(mass|site, by=wet)", "intercepts only"),
        ("(1 + Time|animal)", "cannot have slopes"),
        ("(mass + I(2*mass)|site)", "constant, or a sum"),
        ("(offset(mass)|site)", "offset cannot vary"),
        ("(0 + C(site)|wet)", "30 columns left of the bar"),
        ("(mass|||site)", "Cannot read"),
    ],
)
def test_bad_slopes(phi, message):
    with pytest.raises(ValueError, match=message):
        MixedCJS.from_formula(phi, "1", FRAME)


def test_what_cannot_take_slopes_refuses(results):
    with pytest.raises(ValueError, match="has slopes"):
        results.model.fit(nodes=9)
    with pytest.raises(NotImplementedError, match="each group has its own effect"):
        results.get_margeff()
    with pytest.raises(NotImplementedError, match=r"cannot correlate.*\(1 \+ mass\|\|site\)"):
        results.model.sample()


@pytest.mark.filterwarnings("ignore:The chains mix poorly")
def test_uncorrelated_slopes_are_sampled():
    pytest.importorskip("nutpie")
    model = MixedCJS.from_formula("mass + (mass||site)", "1", FRAME.assign(mass=20 * FRAME["mass"]))
    results, posterior = model.fit(), model.sample(500, chains=2, seed=1, progress=False)
    assert posterior.priors["scale"].iloc[-1] == pytest.approx(1.5 / (20 * 0.75 * 2**0.5), rel=0.1)
    assert_allclose(posterior.random_sd.median(), results.random_sd, 0.15)
    ours, theirs = posterior.probabilities(), results.probabilities()
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.5 * theirs["se"]).all()
