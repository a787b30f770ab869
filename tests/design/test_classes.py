"""Age and transience models: tables by class, and plots that can be read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smcjs
from smcjs import CJS


@pytest.fixture(scope="module")
def ringed():
    """Birds marked as young and as adults; some of the adults are transients."""
    rng = np.random.default_rng(1)
    birds = pd.DataFrame({"time": rng.integers(1, 11, 3000), "born": rng.integers(2, size=3000)})
    birds = birds.assign(mass=rng.normal(20, 2, 3000), ringed=np.where(birds["born"], "ad", "juv"))

    def phi(born, Time, Cohort):
        return np.where(Time > Cohort, 0.8, np.where(born, 0.6, 0.3))

    data = smcjs.simulate(phi, 0.6, birds, times=range(1, 12), initial_age="born", seed=rng)
    return data.assign_occasions(temp=rng.normal(size=11).round(2))


def labels(table):
    return table.iloc[:, :-5].to_numpy().tolist()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1", [[]]),
        ("bins(Age, [1])", [["Age < 1"], ["Age >= 1"]]),
        ("bins(Age, [1, 3])", [["Age < 1"], ["1 <= Age < 3"], ["Age >= 3"]]),
        ("bins(Age, [0, 2], right=True)", [["Age <= 0"], ["0 < Age <= 2"], ["Age > 2"]]),
        ("bins(Age, [1], labels=['young', 'old'])", [["young"], ["old"]]),
        ("I(Time > Cohort)", [["Time <= Cohort"], ["Time > Cohort"]]),
        ("I(1*(Age > 0))", [["Age <= 0"], ["Age > 0"]]),
        ("I(mass > 21)", [["mass <= 21"], ["mass > 21"]]),
        ("C(time.isin([2, 3]))", [["time not in [2, 3]"], ["time in [2, 3]"]]),
        ("np.where(mass > 21, 1, 0)", [["mass <= 21"], ["mass > 21"]]),
        ("np.digitize(mass, [21])", [[0], [1]]),
        ("np.minimum(Age, 2)", [[0], [1], [2]]),
        ("ringed:first_interval", [["any", 0], ["ad", 1], ["juv", 1]]),
        (
            "I(Age > 0) + I(Age > 2)",
            [["Age <= 0, Age <= 2"], ["Age > 0, Age <= 2"], ["Age > 0, Age > 2"]],
        ),
        (
            "bins(Age, [1]) + I(Time == Cohort)",
            [
                ["Age < 1", "Time == Cohort"],
                ["Age >= 1", "Time != Cohort"],
                ["Age >= 1", "Time == Cohort"],
            ],
        ),
    ],
)
def test_a_row_for_each_class(ringed, formula, expected):
    results = CJS(ringed, formula).fit()
    table = results.probabilities(by_class=True)
    assert labels(table) == expected
    every = results.predict({"mass": [0, 99]}) if "mass" in formula else results.predict()
    assert_allclose(sorted(table["estimate"]), np.unique(every.round(12)))


def test_juveniles_transients_and_residents(ringed):
    results = CJS(ringed, "ringed:first_interval").fit()
    table = results.probabilities(by_class=True)
    assert (np.abs(table["estimate"] - [0.8, 0.6, 0.3]) < 3 * table["se"]).all()
    assert results.llf == pytest.approx(CJS(ringed, "I(Age < 1) + I(Time == Cohort)").fit().llf)
    assert labels(results.bootstrap(3, seed=1).probabilities(by_class=True)) == labels(table)
    by_mass = CJS(ringed, "I(mass > 21)").fit()
    expected = by_mass.probabilities(by_class=True)
    by_mass.remove_data()
    assert by_mass.probabilities(by_class=True).equals(expected)


def test_first_interval_in_every_form_of_data(ringed):
    by_age = CJS(ringed, "I(Time == Cohort)", "I(Time == Cohort + 1)").fit()
    assert_allclose(CJS(ringed, "first_interval", "first_interval").fit().params, by_age.params)
    deer = smcjs.datasets.load_roe_deer()
    assert CJS(deer, "first_interval").fit().llf == CJS(deer, "I(trap*newly_marked)").fit().llf
    own = ringed.assign(first_interval=lambda birds: birds["born"])
    assert CJS(own, "first_interval").fit().llf == CJS(ringed, "born").fit().llf
    assert CJS(own, "builtin_first_interval").fit().llf == CJS(ringed, "first_interval").fit().llf


def test_fixed_values_and_held_covariates(ringed):
    results = CJS(ringed, "bins(Age, [1]) + mass", fix_p={"time == 5": 0.6}).fit()
    assert labels(results.probabilities("p", by_class=True)) == [["time != 5"], ["time == 5"]]
    held = {"mass": pytest.approx(ringed.to_frame()["mass"].mean())}
    for table in (
        results.probabilities(),
        results.probabilities(by_class=True),
        results.get_prediction().summary_frame(),
        results.delta_method(lambda phi: phi.mean()),
        smcjs.ModelSet([results]).average(by_class=True),
    ):
        assert table.attrs["held"] == held
    stepped = CJS(ringed, "mass + I(mass > 21)").fit().probabilities(by_class=True)
    assert len(stepped) == 2 and stepped["mass"][0] < 21 < stepped["mass"][1]


def test_averages_by_class(ringed):
    models = smcjs.fit_models(ringed, ["bins(Age, [1])", "I(Age > 0)", "bins(Age, [1, 3])", "1"])
    table = models.average(by_class=True)
    assert len(table) == 3 and table["Age"][0].startswith("Age <")
    expected = models.average("phi", {"Age": [0, 1, 3]})
    assert_allclose(table[["estimate", "se", "lower"]], expected[["estimate", "se", "lower"]])


def drawn(draw):
    """Draw, and check that no point is outside the axes and no text outside the figure."""
    plt = pytest.importorskip("matplotlib.pyplot")
    ax = draw()
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    box, page = ax.get_window_extent(), ax.figure.bbox
    for line in ax.lines:
        at = ax.transData.transform(line.get_xydata())
        at = at[np.isfinite(at).all(axis=1)]
        assert np.all((at >= box.min + 4) & (at <= box.max - 4))
    whole = ax.get_tightbbox()
    assert np.all(whole.min >= page.min - 1) and np.all(whole.max <= page.max + 1)
    assert box.width > 0.35 * page.width and box.height > 0.4 * page.height
    return ax


def test_age_classes_over_time_are_two_series(ringed):
    ax = drawn(CJS(ringed, "bins(Age, [1]) + time").fit().plot)
    assert ax.get_legend_handles_labels()[1] == ["Age < 1", "Age >= 1"]
    ax = drawn(CJS(ringed, "ringed:first_interval + time + mass").fit().plot)
    assert len(ax.get_legend_handles_labels()[1]) == 3 and "mass = 19.97" in ax.get_title("left")
    assert len(drawn(lambda: CJS(ringed, "I(Age > 0)").fit().plot(x="Age")).get_xticks()) == 2


def test_crowded_plots_stay_legible(ringed):
    many = ringed.assign(site=[f"a site with a long name, number {i % 40}" for i in range(3000)])
    results = CJS(many, "site + time").fit()
    assert "of 40 series" in drawn(results.plot).get_legend().get_title().get_text()
    drawn(CJS(many, "site").fit().plot)
    drawn(CJS(ringed.assign_occasions(z=[0, 0.001, *range(1, 10)]), "z + ringed").fit().plot)
    long = "bins(Age, [1, 3], labels=['young', 'subadult', 'adult']) + I(Time > Cohort) + temp"
    models = smcjs.fit_models(ringed, [long, f"{long} + mass", "1"], ["1", long, "trap", "time"])
    drawn(models.plot)
    drawn(lambda: models.best.plot_covariate("temp"))


def test_a_covariate_that_is_classed_too_has_one_value_in_each_class(ringed):
    results = CJS(ringed, "I(mass > 20) + mass + time").fit()
    table = results.probabilities(by_class=True)
    assert table["mass"].nunique() == 2 and table["time"][:10].tolist() == list(range(1, 11))
    assert len(drawn(results.plot).get_legend_handles_labels()[1]) == 2
    assert len(CJS(ringed, "I((mass > 20) * temp)").fit().probabilities(by_class=True)) == 11


def test_a_curve_holds_a_skewed_variable_at_its_mean(ringed):
    data = ringed.assign(k=lambda birds: (birds["mass"].round() - 20).clip(0, 8))
    ax = drawn(lambda: CJS(data, "temp + k").fit().plot_covariate("temp"))
    assert f"k = {data.to_frame()['k'].mean():.4g}" in ax.get_title("left")
