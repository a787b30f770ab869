"""Variables, formulas, fixed values and index tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smcjs
from smcjs import CJS, CaptureData, DataError


def fit(frame, phi="1", p="1", **options):
    return CJS.from_formula(phi, p, frame, **options).fit()


def test_phi_reads_the_start_of_the_interval_and_p_its_end(frame):
    results = fit(frame, "time", "Age", times=range(2000, 2012, 2), initial_age=1)
    assert results.probabilities("phi")["time"].tolist() == [2000, 2002, 2004, 2006, 2008]
    assert results.probabilities("p")["Age"].tolist() == [3, 5, 7, 9, 11]


def test_phi_is_per_unit_of_time(frame):
    yearly, daily = fit(frame), fit(frame, intervals=365)
    assert_allclose(daily.predict() ** 365, yearly.predict(), 1e-7)
    assert daily.status.eq("ok").all()


def test_age_classes(frame):
    binned, written = fit(frame, "bins(Age, [1, 3])"), fit(frame, "I(Age >= 1) + I(Age >= 3)")
    assert binned.llf == pytest.approx(written.llf)
    assert binned.params.index[2] == "phi.bins(Age, [1, 3])[T.3+]"


def test_scale_counts_each_animal_once(frame):
    frame["standard"] = (frame["mass"] - frame["mass"].mean()) / frame["mass"].std()
    assert_allclose(
        fit(frame, "scale(mass)", "trap").params, fit(frame, "standard", "trap").params, 1e-6
    )


@pytest.mark.parametrize(
    "term", ["bs(mass, df=4)", "cr(mass, df=3)", "poly(mass, 2)", "scale(mass)"]
)
def test_transforms_keep_their_state_for_predictions(frame, term):
    results = fit(frame, term)
    assert_allclose(results.predict(frame[:2]), results.predict(frame)[:2], 1e-12)


def test_context_supplies_functions(frame):
    results = fit(frame, "twice(mass)", context={"twice": lambda x: 2 * x})
    assert results.params.iloc[1] == pytest.approx(fit(frame, "mass").params.iloc[1] / 2)


def test_narrow_integers_do_not_overflow(frame):
    whole = (frame["mass"] * 10 + 60).round()
    narrow, wide = (fit(frame.assign(x=whole.astype(t)), "I(x**2)") for t in ("int8", float))
    assert narrow.llf == pytest.approx(wide.llf)


def test_unused_levels_get_no_parameter(frame):
    frame["sex"] = pd.Categorical(frame["sex"], ["?", "M", "F"])
    assert fit(frame, "sex").params.index.tolist() == [
        "phi.Intercept",
        "phi.sex[T.F]",
        "p.Intercept",
    ]


def test_a_clash_with_a_built_in_can_be_settled(frame):
    clashing = frame.assign(age=frame["sex"])
    with pytest.raises(DataError, match="own_age for yours or builtin_age"):
        fit(clashing, "age")
    assert fit(clashing, "own_age").llf == pytest.approx(fit(frame, "sex").llf)
    assert fit(clashing, "builtin_age").llf == pytest.approx(fit(frame, "age").llf)


def test_values_that_are_never_read_may_be_missing(frame):
    frame.loc[0, ["ch", "freq"]] = "110000", -1
    frame["freq"] = frame["freq"].fillna(1)
    holed = frame.rename(columns=lambda name: name.replace("size", "size_")).assign(unused=np.nan)
    for t in range(1, 6):
        holed.loc[frame["ch"].str.index("1") >= t, f"size_{t}"] = np.nan
    holed.loc[0, ["size_2", "size_3"]] = np.nan  # after its loss
    holed.loc[len(holed), ["ch", "freq"]] = "000001", 1  # never released
    occasions = pd.DataFrame({"time": range(2, 7), "effort": [1, 3, 2, 5, 4]})
    a, b = (
        fit(f, "size + sex", "effort", occasions=occasions)
        for f in (frame, holed.drop(columns="size_6"))
    )
    assert a.llf == pytest.approx(b.llf)


@pytest.mark.parametrize(
    ("phi", "message"),
    [
        ("sexx", "Unknown variable 'sexx'. Did you mean 'sex'.*time, Time, age.*mass"),
        ("center(weight)", "Unknown variable 'weight'"),
        ("gap", "'gap' is missing at row 7"),
        ("center(gap)", "'gap' is missing at row 7"),
        ("effort", "'effort' is missing at occasion 1"),
        ("np.log(mass)", "not a finite number at row"),
        ("I(mass - mass.mean())", "depends on which rows"),
        ("ring", "300 levels.*An id cannot be a term"),
        ("C(mass)", "An id cannot be a term"),
        ("typo", "holds numbers, but also the text ND"),
        ("hundred:time:cohort:site", "limit is 5,000"),
        ("y ~ sex", "several parts"),
        ("1 + (1|time)", "MixedCJS"),
        ("sex +", "Cannot read the formula"),
        ("", "empty"),
        ("0", "no terms"),
        (".", 'Write "1"'),
        ("I(trap^2)", "not a power in Python"),
        ("Time + Time^2", r"Write I\(x\*\*2\)"),
        ("np.abs(mass)**2", "does nothing"),
        ("I(time == 2 | time == 3)", "each comparison in brackets"),
        ("factor(site)", r"write C\(x\)"),
        ("body mass", "backticks"),
    ],
)
def test_bad_formulas(frame, phi, message):
    frame["gap"] = frame["mass"].mask(frame.index == 7)
    frame["ring"] = [f"r{i}" for i in frame.index]
    frame["hundred"] = [f"h{i % 100}" for i in frame.index]
    frame["typo"] = ["ND", *(frame.index[1:] % 9).astype(str)]
    with pytest.raises(ValueError, match=message):
        fit(frame, phi, occasions=pd.DataFrame({"time": range(2, 7), "effort": range(5)}))


def test_no_recaptures_is_an_error():
    with pytest.raises(DataError, match="No animal was ever recaptured"):
        fit(pd.DataFrame({"ch": ["100", "010"]}))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"sex": "X", "time": 2, "mass": 0}, "sex is 'X' at row 0 of the new data.*F, M"),
        ({"sex": "F", "time": 6, "mass": 0}, "time is '6'.*Its levels: 1, 2, 3, 4, 5"),
        ({"sex": "F", "time": 2}, "no column 'mass'"),
        ({"sex": "F", "time": 2, "mass": np.nan}, "'mass' is missing at row 0"),
        ({"sex": "F", "time": 2, "mass": "heavy"}, "must be a number"),
    ],
)
def test_bad_new_data(frame, new, message):
    with pytest.raises(DataError, match=message):
        fit(frame, "I(sex == 'M') + time + mass").predict(new)


def test_new_data_may_spell_a_level_as_number_or_text(free):
    expected = free.probabilities("phi")["estimate"][2]
    for time in (1983, 1983.0, "1983"):
        assert free.predict({"time": time})[0] == expected


def test_fixing_p_at_zero_equals_dots_and_a_longer_interval(frame):
    frame = frame[frame["ch"].str.index("1") != 2]
    zeros, dots, cut = (
        frame.assign(ch=[h[:2] + c + h[3:] for h in frame["ch"]]) for c in ("0", ".", "")
    )
    fixed = fit(zeros, "1", "time", fix_p={"time == 3": 0})
    assert fixed.llf == pytest.approx(fit(dots, "1", "time").llf)
    assert fixed.llf == pytest.approx(fit(cut, "1", "time", times=[1, 2, 4, 5, 6]).llf)
    assert fixed.n_estimable == len(fixed.params) == 5
    assert fixed.probabilities("p").iloc[1].tolist() == [3, 0, 0, 0, 0, "fixed"]
    assert "Nothing was recaptured at 3" in str(fit(zeros).summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix_p": {"time == 1984": 0}}, "p is fixed at 0 at 1984, but an animal was recaptured"),
        ({"fix_p": 1}, "p is fixed at 1 at 1982, but .* missed"),
        ({"fix_phi": {"flood == 1": 0}}, "phi is fixed at 0 from 1982 to 1983"),
        ({"fix_phi": 1, "fix_p": {"time == 1987": 1}}, "never seen again"),
        ({"fix_p": {"time == 1981": 0.5}}, "holds nowhere"),
        ({"fix_p": {"time > 1984": 0.5, "time > 1985": 0.6}}, "overlaps"),
        ({"fix_p": {"time + 1": 0.5}}, "not true or false"),
        ({"fix_p": 1.5}, "between 0 and 1"),
        ({"fix_p": 0.9, "p": "time"}, "would do nothing"),
    ],
)
def test_bad_fixed_values(dipper, options, message):
    with pytest.raises(ValueError, match=message):
        CJS(dipper, **options)


def test_a_model_with_everything_fixed(dipper):
    results = CJS(dipper, fix_phi=0.5, fix_p=0.8).fit()
    assert results.llf == pytest.approx(CJS(dipper).loglike([0, np.log(4)]))
    assert results.n_estimable == 0 and "phi is fixed at 0.5" in str(results.summary())
    assert CJS(dipper).fit().compare_lr_test(results)[2] == 2


def test_index_table_is_surges_figure_2f():
    model = CJS(smcjs.simulate(0.8, 0.6, [30] * 4, seed=1), "I(Age > 0)", "time")
    rows = [
        [[x for x in row if x] for row in model.index_table(r).fillna(0).to_numpy()]
        for r in ("phi", "p")
    ]
    assert rows[0] == [[1, 2, 2, 2], [1, 2, 2], [1, 2], [1]]
    assert rows[1] == [[3, 4, 5, 6], [4, 5, 6], [5, 6], [6]]
    assert CJS(model.capture_data, *rows).fit().llf == pytest.approx(model.fit().llf)


@pytest.mark.parametrize(
    ("phi", "p"), [("sex*time", "1"), ("age", "sex*trap"), ("sex*I(Age > 1)", "I(trap*(Age > 2))")]
)
def test_index_tables_give_back_the_model(frame, phi, p):
    data = CaptureData.from_histories(frame.assign(born=frame.index % 2), initial_age="born")
    model = CJS(data, phi, p, fix_phi={"time == 5": 0.7})
    again = CJS(data, model.index_table("phi"), model.index_table("p"), fix_phi={"time == 5": 0.7})
    assert again.index_table("phi").fillna(0).max(axis=None) == model.index_table().fillna(0).max(
        axis=None
    )
    assert again.fit().llf == pytest.approx(model.fit().llf)
    assert again.fit().n_estimable == model.fit().n_estimable


def test_an_edited_index_table_imposes_equalities(dipper, flood):
    table = CJS(dipper, "time").index_table("phi").replace({3: 2, 4: 1, 5: 1, 6: 1})
    assert CJS(dipper, table).fit().llf == pytest.approx(flood.llf)


def test_bad_index_tables(frame, dipper):
    by_age = [[1] + [2] * n for n in range(5, -1, -1)]
    with pytest.raises(DataError, match="pool the cohorts"):
        CJS(dipper, by_age)
    with pytest.raises(DataError, match="needs 6 rows"):
        CJS(dipper, by_age[1:])
    with pytest.raises(DataError, match="in both tables"):
        CJS.from_formula(by_age[1:], by_age[1:], frame)
    with pytest.raises(DataError, match=r"no number for .*occasion 2"):
        CJS.from_formula([[1, 0, 2, 2, 2], *by_age[2:]], "1", frame)
    with pytest.raises(DataError, match="individual covariate 'mass'"):
        CJS.from_formula("mass", "1", frame).index_table()


def test_a_power_of_a_sum_still_means_interactions(frame):
    assert len(fit(frame, "(sex + site + Time)**2").params) == 11


def test_beginners_mistakes(dipper, flood):
    for call, message in [
        (lambda: CJS.from_formula(Phi="time", data=dipper), "Did you mean phi"),
        (lambda: CJS.from_formula(data=dipper, link="sine"), "Did you mean p_link"),
        (lambda: CJS.from_formula(dipper, "time", "1"), "formulas come first"),
        (lambda: CJS("time", "1", dipper), "data come first"),
        (lambda: CJS(dipper, ["1", "time"]), "fit_models"),
        (lambda: flood.compare_lr_test(CJS(dipper)), r"\.fit\(\) first"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    with pytest.warns(UserWarning, match="below 1"):
        flood.with_c_hat(0.5)
    assert "counts twice" in smcjs.ModelSet([flood, flood]).table["note"][1]
    assert "The tests pool sex" in str(smcjs.goodness_of_fit(dipper))
