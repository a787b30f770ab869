"""Tests of fit, residuals and c-hat."""

import numpy as np
import oracle
import outside
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjs
from smcjs import CJS, CaptureData, DataError, goodness_of_fit
from smcjs._numerics import contingency


def dipper_histories():
    return smcjs.read(outside.file("dipper.inp"), groups={"sex": ["M", "F"]})


@pytest.mark.parametrize(
    ("name", "statistics", "dfs"),
    [
        ("M", [6.778, 0, 4.284, 0], [5, 2, 2, 0]),
        ("F", [4.985, 2.041, 3.250, 0], [5, 3, 4, 0]),
        ("capsid", [15.863, 17.423, 12.219, 30.145], [11, 26, 10, 29]),
        ("transient", [267.849, 8.546, 5.610, 6.188], [6, 12, 5, 5]),
    ],
)
def test_against_r2ucare(name, statistics, dfs):
    if len(name) == 1:
        table = goodness_of_fit(dipper_histories(), by="sex").table.query("group == @name")
    else:
        table = goodness_of_fit(outside.file(f"{name}.inp")).table
    assert table["test"].tolist() == ["3.SR", "3.Sm", "2.CT", "2.CL"]
    assert_allclose(table["statistic"], statistics, rtol=0, atol=0.01)
    assert table["df"].tolist() == dfs


def test_reduced_models_of_table_12():
    data = dipper_histories()
    gof, general = goodness_of_fit(data, by="sex"), CJS(data, "time", "time").fit()
    for phi, statistic, df in (("time", 14.54, 14), ("1", 21.65, 19)):
        test = gof.for_model(CJS(data, phi).fit(), general, tests=["3.SR"])
        assert (test.statistic, test.df) == (pytest.approx(statistic, abs=0.01), df)


def test_c_hat_against_mark():
    whale = CJS(smcjs.read(outside.file("bermuda_whale_ch_n.csv"), freq="n")).fit()
    assert whale.estimate_c_hat("fletcher").c_hat == pytest.approx(1.00025, abs=5e-6)
    dipper = CJS(dipper_histories()).fit()  # from the output of MARK 9.0
    pearson = dipper.estimate_c_hat("pearson", by="sex")
    assert (pearson.statistic, pearson.df) == (pytest.approx(180.11163, abs=1e-3), 238)
    assert dipper.estimate_c_hat(by="sex").c_hat == pytest.approx(0.9525149, abs=1e-6)
    assert dipper.deviance == pytest.approx(84.360551, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_two_by_two_tables_against_scipy(seed):
    table = np.random.default_rng(seed).integers(1, [3, 30], (2, 2)).astype(float) * (
        1 + seed % 2 * 9
    )
    found = contingency.independence(table)
    sparse = stats.contingency.expected_freq(table).min() < 2
    reference = stats.fisher_exact(table) if sparse else stats.chi2_contingency(table, False)
    assert stats.chi2.sf(found.statistic, 1) == pytest.approx(reference.pvalue, rel=1e-6)


def test_a_statistic_stays_finite_when_p_underflows():
    found = contingency.independence(np.array([[300.0, 0], [0, 1e6]]))
    assert found.method == "Fisher" and 4000 < found.statistic < np.inf


def test_sparse_columns_are_merged_from_the_thinner_end():
    assert contingency.pool(np.array([[1, 9, 9, 1], [0, 9, 9, 1]])) == [range(2), range(2, 4)]
    assert contingency.pool(np.array([[9, 9, 3, 0], [9, 9, 3, 1]]))[-1] == range(2, 4)


@pytest.mark.parametrize(
    ("test", "cells"),
    [
        ("transience", ["111", "110", "011", "010"]),
        ("trap dependence", ["1010", "1001", "0110", "0101"]),
    ],
)
def test_a_sparse_table_adds_no_bias_to_a_signed_test(test, cells):
    law, z = stats.hypergeom(11, 2, 2), np.zeros(3)
    for corner in range(3):  # of the 2 in the first column, among rows of 2 and 9 animals
        frame = pd.DataFrame({"ch": cells, "freq": [corner, 2 - corner, 2 - corner, 7 + corner]})
        z[corner] = goodness_of_fit(frame.query("freq > 0")).signed.set_index("test")["z"][test]
    ends = stats.norm.ppf(law.cdf([-1, 0, 1, 2]))
    assert_allclose(z, stats.truncnorm.mean(ends[:-1], ends[1:]))
    assert law.pmf([0, 1, 2]) @ z == pytest.approx(0, abs=1e-12)


def test_the_score_of_a_table_far_in_the_tail():
    table = np.array([[300.0, 0], [0, 1e6]])
    score, mirrored = (
        contingency.summable_root(own, contingency.independence(own))
        for own in (table, table[::-1])
    )
    assert score == pytest.approx(contingency.independence(table).signed, rel=1e-3)
    assert mirrored == pytest.approx(-score)


@pytest.mark.parametrize(
    ("phi", "p", "signed", "sign", "advice"),
    [
        (lambda Age: np.where(Age > 0, 0.8, 0.5), 0.5, "transience", 1, "I(Age > 0)"),
        (0.8, lambda trap: 0.3 + 0.3 * trap, "trap dependence", -1, "Add trap to p"),
        (0.8, lambda trap: 0.6 - 0.3 * trap, "trap dependence", 1, "trap-shy"),
    ],
)
def test_the_summary_names_the_remedy(phi, p, signed, sign, advice):
    gof = goodness_of_fit(smcjs.simulate(phi, p, [300] * 6, seed=1))
    assert sign * gof.signed.set_index("test")["z"][signed] > 4 and gof.pvalue < 1e-4
    assert advice in " ".join(str(gof.summary()).split())


def test_tables_give_the_tests_that_they_allow(frame):
    data = CaptureData.from_histories(frame)
    whole = goodness_of_fit(data, "sex")
    by_cohort = goodness_of_fit(CaptureData.from_marray(data.marray(["sex", "cohort"])), "sex")
    pooled = goodness_of_fit(CaptureData.from_marray(data.marray("sex")), "sex")
    counts = goodness_of_fit(
        CaptureData.from_counts(data.summary("sex").drop(columns="lost")), "sex"
    )
    assert by_cohort.table.equals(whole.table)
    assert_allclose(pooled.table["statistic"], whole.table.query("test < '3'")["statistic"])
    assert pooled.unavailable == ["3.SR", "3.Sm"] and "do not allow 3.SR, 3.Sm" in str(pooled)
    assert counts.df == 0 and counts.test1.statistic == pytest.approx(whole.test1.statistic)
    assert goodness_of_fit(smcjs.datasets.load_roe_deer(), "sex").unavailable == []


def test_animals_with_other_dots_are_tested_apart(frame):
    other = oracle.make_frame(np.random.default_rng(1), 300, 5)
    dotted = other.assign(ch=[h[:4] + "." + h[4:] for h in other["ch"]])
    assert goodness_of_fit(dotted).statistic == pytest.approx(goodness_of_fit(other).statistic)
    both = goodness_of_fit(pd.concat([frame, dotted]))
    assert both.statistic == pytest.approx(
        goodness_of_fit(frame).statistic + goodness_of_fit(other).statistic
    )
    assert len(both.contingency_table("3.SR", 2)) == 4


def test_a_reduced_model_adds_its_likelihood_ratio(frame):
    data = CaptureData.from_histories(frame)
    gof, reduced = goodness_of_fit(data, "sex"), CJS(data).fit()
    drop, _, df = CJS(data, "sex*time", "sex*time").fit().compare_lr_test(reduced)
    test = gof.for_model(reduced)
    assert (test.statistic, test.df) == (pytest.approx(gof.statistic + drop), gof.df + df)
    with pytest.raises(ValueError, match="not nested"):
        gof.for_model(CJS(data, p="trap").fit())


def test_expected_histories_by_enumeration(frame):
    results = CJS.from_formula("sex", "trap", frame[["ch", "sex"]]).fit()
    table, p = results.expected_histories(unobserved=True), results.predict(which="p")
    assert len(table) == 2 * 62 and table["observed"].sum() == 300
    assert table["expected"].sum() == pytest.approx(300)
    for row in table[::7].itertuples():
        phi = [results.predict({"sex": row.sex})[0]] * 5
        expected = oracle.history_probability(row.history, phi, [p[int(c)] for c in row.history])
        assert row.probability == pytest.approx(expected)
    pearson = ((table["observed"] - table["expected"]) ** 2 / table["expected"]).sum()
    test = results.estimate_c_hat("pearson")
    assert (test.statistic, test.df) == (pytest.approx(pearson), 124 - 10 - 4)
    unseen = table.loc[table["observed"] == 0, "expected"].sum()
    assert (results.residuals()["deviance"] ** 2).sum() + 2 * unseen == pytest.approx(
        results.deviance
    )


def test_expected_histories_with_losses_and_dots():
    frame = oracle.make_frame(np.random.default_rng(2), 80, messy=True)[["ch", "freq"]]
    results = CJS.from_formula("1", "1", frame).fit()
    table = results.expected_histories()
    assert table["observed"] @ np.log(table["probability"]) == pytest.approx(results.llf)
    assert set(table["history"]) == set(frame["ch"]) and table["lost"].any()
    assert "m-array" in results.estimate_c_hat().method


def test_expected_marray_by_hand(flood):
    (dry, wet), p = flood.predict(), flood.predict(which="p")[0]
    row = flood.expected_marray("sex").query("sex == 'male'").iloc[0]
    assert row[["released", 1982, 1983]].tolist() == pytest.approx(
        [12, 12 * dry * p, 12 * dry * (1 - p) * wet * p]
    )


def test_expected_data_pass_the_test_by_last_capture():
    study = smcjs.Study(0.8, lambda trap: 0.4 + 0.2 * trap, [200] * 5, losses=0.1)
    right, wrong = (CJS(study.expected(), "1", p).fit().last_capture_test() for p in ("trap", "1"))
    assert right.statistic < 1e-12 < 0.1 < wrong.statistic
    assert 15 - 3 < right.df < 15 and right.table["expected"].sum() == pytest.approx(1000)


def test_the_test_by_last_capture_on_counts(flood):
    test = CJS(smcjs.datasets.load_gull(), "I(Age > 0)", "effort").fit().last_capture_test()
    assert test.table.query("cohort == 1981")["observed"].tolist() == [230, 24, 8, 9, 7, 14]
    assert test.table["expected"].min() >= 2 and test.pvalue > 0.05
    with pytest.raises(DataError, match="needs cohorts"):
        flood.last_capture_test()


def test_c_hat_finds_animals_that_come_in_threes():
    frame = oracle.make_frame(np.random.default_rng(4), 900, 6)[["ch", "mass"]].assign(freq=3)
    plain, by_mass = (CJS.from_formula(phi, "1", frame).fit() for phi in ("1", "mass"))
    # An estimate on about 20 df has a standard error of a third of its value.
    for test in (plain.estimate_c_hat(), by_mass.estimate_c_hat("bootstrap", nrep=30, seed=1)):
        assert 1.8 < test.c_hat < 4.5
    with pytest.raises(DataError, match='method="bootstrap"'):
        by_mass.estimate_c_hat("pearson")


def test_checks_of_fit_split_by_whatever_the_model_uses(frame):
    frame = frame[["ch", "sex"]].assign(freq=np.where(frame.index % 25, 1, -1))
    coded = frame.assign(observed=frame.pop("sex").eq("M").astype(int))
    text = coded.assign(observed=coded["observed"].map({0: "F", 1: "M"}))
    a, b = (CJS.from_formula("C(observed)*Time", "1", f).fit() for f in (coded, text))
    for test in ("estimate_c_hat", "last_capture_test"):
        assert getattr(a, test)().c_hat == pytest.approx(getattr(b, test)().c_hat)
    assert set(b.residuals("marray")["observed_"]) == {"F", "M"}
    assert "cohort" in CJS.from_formula("age", "1", frame).fit().residuals("marray")
    assert "split by observed too" in " ".join(str(a.summary()).split())


def test_the_last_capture_test_spends_a_whole_df_when_the_table_is_all_the_data():
    frame = pd.DataFrame({"ch": ["111", "110", "100", "011", "010"], "freq": [20, 15, 30, 25, 30]})
    results = CJS.from_formula("1", "1", frame, fix_p=1).fit()
    test = results.last_capture_test()
    assert (test.df, test.statistic) == (
        pytest.approx(2, abs=0.05),  # observed and expected information differ a little
        pytest.approx(results.estimate_c_hat("pearson").statistic),
    )


def test_test_1_does_not_take_a_dot_for_a_difference():
    frame = smcjs.simulate(
        0.8, 0.6, {"a": [300] * 5, "b": [300, 300, 300, 0, 300]}, seed=1
    ).to_frame()
    b = frame["group"] == "b"
    frame.loc[b, "ch"] = [h[:3] + "." + h[4:] for h in frame["ch"][b]]
    test = goodness_of_fit(frame, by="group").test1
    assert test.df == 2 and test.pvalue > 0.05
