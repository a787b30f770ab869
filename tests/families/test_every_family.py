"""Seeded properties that every model class must have."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import smcjs
from smcjs import CJS, MixedCJS, TagLoss

SEEDS = range(3)
pytestmark = pytest.mark.filterwarnings("ignore::smcjs.DataWarning")


def histories(rng, n=250):
    frame = oracle.make_frame(rng, n, 6, messy=True)[["ch", "freq", "site"]]
    frame["freq"] = np.sign(frame["freq"]) * np.ceil(frame["freq"].abs())
    return frame.assign(x=rng.choice([-1.0, 0.0, 0.5, 2.0], n))


def last_observations(rng, n=150):
    tables = [
        TagLoss.simulate([n] * 4, 0.6 + 0.05 * x, 0.8, 0.5, 0.1, seed=rng).assign(site=site, x=x)
        for site in "ab"
        for x in (-1.0, 0.5, 2.0)
    ]
    return pd.concat(tables, ignore_index=True)


def split_birds(table):
    """Share each cohort's birds between two values of a new column."""
    counts = ["recovered_with_collar", "recovered_without_collar", "last_sighted"]
    one = table.assign(unused="u", released=table["released"] * 0.5)
    other = one.assign(unused="v")
    one[counts] = table[counts] * 0.45
    other[counts] = table[counts] * 0.55
    return pd.concat([one, other], ignore_index=True)


class Family:
    """How to make data for one model class, and fit a formula for survival to them."""

    def __init__(self, data, model, survival, with_unused):
        self.data, self.model, self.rate, self.with_unused = data, model, survival, with_unused

    few = 30  # animals that make sparse data

    def fit(self, frame, formula="site + x", **options):
        return self.model(frame, formula, **options).fit()


def letters(frame):
    return frame.assign(unused=np.random.default_rng(0).choice(list("uvwxy"), len(frame)))


FAMILIES = {
    "cjs": Family(histories, lambda d, f, **o: CJS.from_formula(f, "site", d, **o), "phi", letters),
    "mixed": Family(
        histories, lambda d, f, **o: MixedCJS.from_formula(f, "(1|time)", d, **o), "phi", letters
    ),
    "tag loss": Family(
        last_observations,
        lambda d, f, **o: TagLoss(d, f, "1", "1", "1", **o),
        "survival",
        split_birds,
    ),
}


FAMILIES["mixed"].few = 80  # with fewer, Laplace's approximation can be unbounded
FAMILIES["tag loss"].few = 5  # in each cohort


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


@pytest.fixture(params=SEEDS)
def rng(request):
    return np.random.default_rng(request.param)


def figures(table):
    return table[["estimate", "se", "lower", "upper"]].to_numpy(dtype=float)


def assert_same_fit(one, other, cells, other_cells=None):
    for name in ("llf", "nobs", "n_estimable", "aicc", "llnull"):
        assert getattr(one, name) == pytest.approx(getattr(other, name), abs=1e-5), name
    tables = (
        one.probabilities(None, cells),
        other.probabilities(None, cells if other_cells is None else other_cells),
    )
    assert tables[0]["status"].tolist() == tables[1]["status"].tolist()
    assert_allclose(*map(figures, tables), atol=1e-5)


def test_an_unused_column_changes_nothing(family, rng):
    frame = family.data(rng)
    one, other = family.fit(frame), family.fit(family.with_unused(frame))
    assert_same_fit(one, other, frame[["site", "x"]][:20])
    assert_allclose(one.get_margeff().margeff_cov, other.get_margeff().margeff_cov, atol=1e-8)
    if hasattr(one, "residuals"):
        pd.testing.assert_frame_equal(one.residuals(), other.residuals(), atol=1e-5)
        assert repr(one.estimate_c_hat()) == repr(other.estimate_c_hat())
    if hasattr(one, "last_capture_test"):
        assert repr(one.last_capture_test()) == repr(other.last_capture_test())
    if hasattr(one.model, "capture_data"):
        assert one.simulate(1).summary().equals(other.simulate(1).summary())


def test_the_order_of_rows_and_levels_changes_nothing(family, rng):
    frame = family.data(rng)
    shuffled = frame.sample(frac=1, random_state=rng)
    shuffled["site"] = pd.Categorical(shuffled["site"], ["c", "b", "a"])
    assert_same_fit(family.fit(frame), family.fit(shuffled), frame[["site", "x"]][:20])


def test_the_origin_and_unit_of_a_covariate_change_nothing(family, rng):
    frame = family.data(rng)
    moved = frame.assign(x=rng.uniform(1e3, 1e4) + 10 ** rng.uniform(0, 3) * frame["x"])
    one, other = (family.fit(f, "site + x + I(x**2)") for f in (frame, moved))
    assert_same_fit(one, other, frame[["site", "x"]][:20], moved[["site", "x"]][:20])
    ratio = eval(f"lambda {family.rate}: {family.rate}.iloc[0] / {family.rate}.iloc[-1]")
    assert_allclose(figures(one.delta_method(ratio)), figures(other.delta_method(ratio)), 1e-4)


def test_the_origin_of_time_changes_nothing(family, rng):
    frame, formula = family.data(rng), "I(time*1.0) + I(time**2)"
    if "cohort" in frame:
        later = family.fit(
            frame.assign(cohort=frame["cohort"] + 2000, time=frame["time"] + 2000), formula
        )
    else:
        later = family.fit(frame, formula, times=range(2001, 2007))
    assert_same_fit(
        family.fit(frame, formula), later, {"time": [1, 2, 3]}, {"time": [2001, 2002, 2003]}
    )


@pytest.mark.parametrize("name", ["cjs", "mixed"])
@pytest.mark.parametrize("length", [1 / 365, 12, 365])
def test_the_unit_of_time_changes_nothing_on_the_hazard_link(name, length, rng):
    family = FAMILIES[name]
    frame = family.data(rng)
    one, other = (family.fit(frame, phi_link="hazard", intervals=d) for d in (1, length))
    assert one.llf == pytest.approx(other.llf, abs=1e-5)
    assert_allclose(one.params[1:], other.params[1:], atol=1e-4)
    assert_allclose(one.bse, other.bse, 1e-3)
    assert_allclose(one.predict(), other.predict() ** length, 1e-4)


@pytest.mark.parametrize("formula", ["{}", "scale({}) + I(center({})**2)", "poly({}, 2)"])
def test_the_storage_of_a_covariate_changes_nothing(family, rng, formula):
    frame = family.data(rng)
    times, values = range(1, 7), rng.normal(size=6).round(1) * 10 + np.arange(6) / 8
    by_time = pd.DataFrame({"time": times, "z": values})
    by_site = by_time.merge(frame[["site"]].drop_duplicates(), how="cross")
    columns = frame.assign(**{f"z{t}": z for t, z in zip(times, values, strict=True)})
    formula, cells = formula.replace("{}", "z"), {"z": values[:3]}
    one = family.fit(frame, formula, occasions=by_time)
    assert_same_fit(one, family.fit(frame, formula, occasions=by_site), cells)
    assert_same_fit(one, other := family.fit(columns, formula), cells)
    assert_allclose(one.params, other.params, atol=1e-5)
    whole = frame.assign(x=(frame["x"] * 2).astype("int8"))
    for stored in (float, "Int64", object):
        other = family.fit(whole.astype({"x": stored}), formula.replace("z", "x"))
        assert_same_fit(family.fit(whole, formula.replace("z", "x")), other, {"x": [-2, 4]})


@pytest.mark.parametrize(
    "formula", ["site + x", "site*time", "0 + x", "bins(Age, [1]) + offset(x/4)"]
)
def test_every_route_to_a_probability_agrees(family, rng, formula):
    results = family.fit(family.data(rng, family.few + 10), formula)
    table = results.probabilities()
    predicted = results.get_prediction().summary_frame()
    routes = [
        predicted.set_axis(table.columns[-5:], axis=1),
        results.delta_method(eval(f"lambda {family.rate}: {family.rate}"), link="logit"),
        smcjs.ModelSet([results]).average(),
        results.probabilities(None, table.iloc[:, :-5]),
    ]
    for route in routes:
        assert route["status"].tolist() == table["status"].tolist()
        assert_allclose(figures(route), figures(table), atol=1e-6)
    assert_allclose(np.diag(results.cov_probabilities(family.rate)), table["se"] ** 2, 1e-6)
    assert_allclose(special.expit(results.predict(which="linear")), table["estimate"], atol=1e-9)
    classes = results.probabilities(by_class=True)
    assert set(classes["estimate"].dropna().round(9)) == set(table["estimate"].dropna().round(9))
    assert smcjs.ModelSet([results]).average(by_class=True).round(9).equals(classes.round(9))


def test_plots_draw_the_probabilities(family, rng):
    figure = pytest.importorskip("matplotlib.figure")
    results = family.fit(family.data(rng))
    ax = results.plot_covariate("x", ax=figure.Figure().subplots())
    for line in ax.lines:
        x, y = line.get_data()
        assert_allclose(y, results.predict({"site": line.get_label()[-1], "x": x}))
    drawn = [
        y for line in results.plot(ax=figure.Figure().subplots()).lines for y in line.get_ydata()
    ]
    assert_allclose(sorted(drawn), sorted(results.predict()))


def test_an_ok_estimate_has_an_error_and_a_profile_that_is_not_flat(family, rng):
    results = family.fit(family.data(rng, family.few), "site + time")
    table = results.probabilities()
    ordinary = table[table["status"] == "ok"]
    assert (ordinary["se"] > 0).all() and (results.bse[results.status == "ok"] > 0).all()
    narrow = results.probabilities(None, ordinary.iloc[:3, :-5], interval="profile", alpha=0.99)
    assert (narrow["upper"] - narrow["lower"]).between(1e-9, 0.05).all()
