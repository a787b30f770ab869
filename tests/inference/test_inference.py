"""Quasi-likelihood, tests between models, the delta method, profiles and the bootstrap."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import EDGE
from scipy import optimize, special, stats

import smcjs
from smcjs import CJS, CaptureData


def test_c_hat_scales_everything_and_changes_nothing(dipper, flood):
    before, quasi = flood.bse.copy(), flood.with_c_hat(4)
    assert flood.bse.equals(before) and flood.c_hat == 1
    assert_allclose(quasi.bse, 2 * before)
    assert_allclose(quasi.get_prediction().se, 2 * flood.get_prediction().se)
    assert_allclose(quasi.cov_probabilities(), 4 * flood.cov_probabilities())
    assert_allclose(quasi.wald_test_terms().statistic, flood.wald_test_terms().statistic / 4)
    assert quasi.compare_lr_test(CJS(dipper).fit())[0] == pytest.approx(6.735 / 4, abs=1e-3)
    assert quasi.qaicc == pytest.approx(-flood.llf / 2 + 6 + 24 / 422)
    assert_allclose(quasi.with_c_hat(1).bse, before)
    wider = flood.conf_int(2 * stats.norm.sf(2 * 1.959963985), interval="profile")
    assert_allclose(quasi.conf_int(interval="profile"), wider, atol=1e-4)


def test_c_hat_with_degrees_of_freedom_uses_t_and_f(flood):
    quasi = flood.with_c_hat(2, df=10)
    pvalue = 2 * stats.t.sf(abs(flood.tvalues.iloc[1]) / np.sqrt(2), 10)
    tests = [quasi.t_test("phi.flood"), quasi.wald_test("phi.flood")]
    found = [quasi.pvalues.iloc[1], quasi.wald_test_terms().pvalues[1], *(t.pvalue for t in tests)]
    assert_allclose(np.hstack(found), pvalue)
    assert_allclose(quasi.conf_int()[1], flood.params + stats.t.isf(0.025, 10) * quasi.bse)
    assert "P>|t|" in str(quasi.summary()) and "df denom" in str(quasi.wald_test_terms())


def test_c_hat_from_a_test_of_fit(dipper, flood):
    gof = smcjs.goodness_of_fit(smcjs.datasets.load_flamingo(), by="sex")
    quasi = flood.with_c_hat(gof)
    assert (quasi.c_hat, quasi.c_hat_df) == (gof.c_hat, gof.df)
    assert flood.with_c_hat(SimpleNamespace(c_hat=0.2, df=5)).c_hat == 1
    for bad in (0, np.nan):
        with pytest.raises(ValueError, match="positive"):
            flood.with_c_hat(bad)
    with pytest.raises(ValueError, match="degrees of freedom"):
        flood.with_c_hat(2).compare_f_test(CJS(dipper).fit())


def test_one_sided_likelihood_ratio(dipper, flood):
    constant = CJS(dipper).fit()
    _, both, _ = flood.compare_lr_test(constant)
    assert flood.compare_lr_test(constant, alternative="smaller")[1] == pytest.approx(both / 2)
    assert flood.compare_lr_test(constant, alternative="larger")[1] == pytest.approx(1 - both / 2)
    cells = CJS(dipper, "0 + C(flood)").fit()
    with pytest.raises(ValueError, match="contrast="):
        cells.compare_lr_test(constant, alternative="smaller")
    contrast = "phi.C(flood)[1] - phi.C(flood)[0]"
    pvalue = cells.compare_lr_test(constant, alternative="smaller", contrast=contrast)[1]
    assert pvalue == pytest.approx(both / 2)


@pytest.mark.parametrize(
    ("larger", "smaller", "nested"),
    [
        ({"phi": "time"}, {"phi": "Time", "phi_link": "cloglog"}, True),
        ({"phi": "age"}, {"phi": "I(Age > 0)"}, True),
        ({"phi": "time", "p": "time", "fix_p": {"time == 6": 1}}, {"phi": "Time"}, True),
        ({"phi": "time"}, {"phi": "time", "fix_phi": {"time == 2": 1}}, True),
        ({"phi": "bs(mass, df=4)"}, {"phi": "mass"}, True),
        ({"phi": "time"}, {"phi": "sex"}, False),
        ({"phi": "time"}, {"p": "trap"}, False),
        ({"phi": "time + size"}, {"phi": "mass"}, False),
        ({"phi": "sex + mass"}, {"phi": "mass", "phi_link": "cloglog"}, False),
        ({"phi": "time", "fix_p": 0.5}, {}, False),
    ],
)
def test_nesting_is_judged_by_what_the_models_can_express(frame, larger, smaller, nested):
    big, small = (CJS.from_formula(data=frame, **options).fit() for options in (larger, smaller))
    if nested:
        assert big.compare_lr_test(small)[0] == pytest.approx(2 * (big.llf - small.llf))
    else:
        with pytest.raises(ValueError, match="not nested"):
            big.compare_lr_test(small)


def test_different_data_and_the_wrong_order_are_refused(frame):
    big, small = CJS.from_formula("time", "1", frame).fit(), CJS.from_formula("1", "1", frame).fit()
    with pytest.raises(ValueError, match="different data"):
        big.compare_lr_test(CJS.from_formula("1", "1", frame[1:]).fit())
    with pytest.raises(ValueError, match="must have fewer"):
        small.compare_lr_test(big)
    pooled = CJS(CaptureData.from_marray(big.model.capture_data.marray())).fit()
    assert big.compare_lr_test(pooled) == pytest.approx(big.compare_lr_test(small))


def test_a_covariate_of_the_same_name_with_other_values_is_not_nested(frame):
    big = CJS.from_formula("mass + time", "1", frame).fit()
    small = CJS.from_formula("mass", "1", frame.assign(mass=frame["size1"])).fit()
    with pytest.raises(ValueError, match="different data"):
        big.compare_lr_test(small)


def test_delta_method_by_hand(flood):
    phi, cov = flood.predict().to_numpy(), flood.cov_probabilities("phi").to_numpy()
    table = flood.delta_method(
        lambda phi, params: {
            "difference": phi[0] - phi[1],
            "life": -1 / np.log(phi[0]),
            "odds ratio": np.exp(params["phi.flood"]),
        },
        link="log",
    )
    life = np.sqrt(cov[0, 0]) / (phi[0] * np.log(phi[0]) ** 2)
    odds = np.exp(flood.params.iloc[1]) * flood.bse.iloc[1]
    assert_allclose(table["se"], [np.sqrt([1, -1] @ cov @ [1, -1]), life, odds], 1e-7)
    assert_allclose(table.iloc[2, 2:4].tolist(), np.exp(flood.conf_int().iloc[1]), 1e-7)
    assert_allclose(np.sqrt(np.diag(cov)), flood.probabilities()["se"])


def test_the_product_of_a_confounded_pair_is_estimable(free):
    table = free.delta_method(lambda phi, p: [phi[1986] * p[1987], phi[1986] + p[1987], phi.mean()])
    assert table["status"].tolist() == ["ok", "confounded", "confounded"]
    assert_allclose(table.iloc[0, :2].tolist(), [52 / 98, np.sqrt(52 * 46 / 98**3)], 1e-6)
    assert table["estimate"][1:].isna().all()


def test_a_function_of_a_boundary_estimate_has_no_error():
    results = CJS.from_formula("1", "time", EDGE).fit()
    table = results.delta_method(lambda phi, p: [phi * p[2], phi * p[3]])
    assert table["status"].tolist() == ["boundary", "ok"] and np.isnan(table["se"][0])


def test_delta_method_needs_known_arguments(flood):
    with pytest.raises(ValueError, match="among params, phi, p; got b"):
        flood.delta_method(lambda b: b)


def test_profile_limits_of_a_coefficient_by_refitting(flood):
    for limit in flood.conf_int(interval="profile").loc["phi.flood"]:
        best = optimize.minimize(lambda b, x=limit: -flood.model.loglike([b[0], x, b[1]]), [0, 2])
        assert 2 * (flood.llf + best.fun) == pytest.approx(3.841459, abs=1e-3)


@pytest.mark.parametrize("link", ["logit", "identity", "sine", "hazard"])
def test_profile_limits_of_probabilities_by_fixing_them(link):
    results = CJS.from_formula("1", "time", EDGE, p_link=link).fit()
    table = results.probabilities("p", interval="profile")
    assert table["upper"][0] == 1
    for time, limit in [*zip(table["time"], table["lower"], strict=True), (3, table["upper"][1])]:
        fixed = CJS.from_formula("1", "time", EDGE, fix_p={f"time == {time}": limit}).fit()
        assert 2 * (results.llf - fixed.llf) == pytest.approx(3.841459, abs=2e-3)


def test_a_coefficient_on_a_boundary_has_one_infinite_limit():
    results = CJS.from_formula("1", "0 + time", EDGE).fit()
    lower, upper = results.conf_int(interval="profile").loc["p.time[2]"]
    assert upper == np.inf
    expected = results.probabilities("p", interval="profile")["lower"][0]
    assert special.expit(lower) == pytest.approx(expected)


def test_bootstrap_of_a_binomial():
    frame = pd.DataFrame({"ch": ["11", "10"], "freq": [120, 280]})
    results = CJS.from_formula("1", "1", frame, fix_p=1).fit()
    boot = results.bootstrap(400, seed=1)
    row = boot.probabilities("phi").iloc[0]
    assert row["se"] == pytest.approx(np.sqrt(0.3 * 0.7 / 400), rel=0.11)  # 3 Monte Carlo errors
    assert_allclose(
        row[["lower", "upper"]].tolist(), stats.binom.ppf([0.025, 0.975], 400, 0.3) / 400, atol=0.01
    )
    assert_allclose(special.expit(boot.conf_int().iloc[0]), row[["lower", "upper"]].tolist())
    assert boot.bse.iloc[0] == pytest.approx(results.bse.iloc[0], rel=0.11)


def test_bootstrap_hides_confounded_estimates(free):
    table = free.bootstrap(20, seed=1).probabilities("phi")
    assert table.iloc[-1, 1:5].isna().all() and table.iloc[3, 1:5].notna().all()


def test_a_one_sided_test_needs_the_true_constraint(dipper):
    free, fixed = CJS(dipper).fit(), CJS(dipper, fix_phi=0.65).fit()
    with pytest.raises(ValueError, match="State its constraint"):
        free.compare_lr_test(fixed, alternative="larger")
    contrast = f"phi.Intercept = {special.logit(0.65)}"
    assert free.compare_lr_test(fixed, alternative="smaller", contrast=contrast)[1] < 0.001


def test_nesting_with_losses_on_capture(frame):
    frame["freq"] = np.where(frame.index % 9, 1, -1)
    big, small = (CJS.from_formula(phi, "1", frame).fit() for phi in ("mass + size", "1"))
    assert big.compare_lr_test(small)[2] == 2
    with pytest.raises(ValueError, match="different c-hats"):
        big.compare_lr_test(small.with_c_hat(2))


def test_a_rare_level_is_not_overlooked_in_large_data():
    rng = np.random.default_rng(1)
    animals = pd.DataFrame(rng.normal(size=(20_000, 3)), columns=["x", "y", "z"])
    animals = animals.assign(time=1, rare=(animals.index < 3).astype(int))
    data = smcjs.simulate(0.7, 0.6, animals, times=[1, 2, 3], seed=1)
    for term in ("rare", "C(rare)"):
        with pytest.raises(ValueError, match="not nested"):
            CJS(data, "x + y + z").fit().compare_lr_test(CJS(data, f"x + {term}").fit())


def test_a_profile_lets_other_estimates_leave_their_boundary():
    histories = [
        "01000",
        "00010",
        "10000",
        "01100",
        "00100",
        "00011",
        "00110",
        "01101",
        "11100",
        "01010",
        "00111",
    ]
    frame = pd.DataFrame({"ch": histories, "freq": [7, 5, 5, 3, 2, 2, 2, 1, 1, 1, 1]})
    results = CJS.from_formula("time", "time", frame).fit()
    limit = results.probabilities(interval="profile")["upper"][0]
    fixed = CJS.from_formula("time", "time", frame, fix_phi={"time == 1": limit}).fit()
    assert 2 * (results.llf - fixed.llf) == pytest.approx(3.841459, abs=2e-3)
