"""Frames as field work leaves them, and frames of other libraries."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smcjs
from smcjs import CaptureData, DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::smcjs.DataWarning")


def events(columns, **options):
    frame = pd.DataFrame(columns)
    before = frame.copy()
    data = CaptureData.from_events(frame, **options)
    pd.testing.assert_frame_equal(frame, before)
    return data


def column(data, name):
    return data.to_frame()[name].tolist()


@pytest.mark.parametrize("rule", ["first", "last", "mean"])
def test_per_animal_agrees_with_pandas_in_any_order_of_rows(rule):
    rng = np.random.default_rng(2)
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.permutation(1400)[:300], "D")
    mass = np.where(rng.random(300) < 0.3, -99, rng.normal(20, 2, 300))
    frame = pd.DataFrame({"id": rng.integers(1, 80, 300), "time": days, "mass": mass})
    expected = frame.replace(-99, np.nan).sort_values("time").groupby("id")["mass"].agg(rule)
    for rules in (rule, {"mass": rule}):
        data = events(frame, period="year", na_values=[-99], per_animal=rules)
        assert_allclose(data.to_frame().sort_values("id")["mass"], expected)


def test_first_needs_the_order_of_day_and_month():
    columns = {"id": "a", "time": ["01/02/2001", "02/01/2001", "01/01/2002"], "mass": [1, 2, 3]}
    options = {"period": "year", "per_animal": "first"}
    with pytest.raises(DataError, match="dayfirst="):
        events(columns, **options)
    assert column(events(columns, **options, dayfirst=True), "mass") == [2]


def test_a_column_of_numbers_and_gaps_becomes_numbers():
    frame = {"ch": ["11", "10"], "mass": ["U", "2.5"], "nest": ["U", "007"]}
    animals = CaptureData.from_histories(frame, na_values="U").to_frame()
    assert (animals["mass"][1], animals["nest"][1]) == (2.5, "007")


STAGES = {"id": list("aabb"), "time": [1, 2, 1, 2], "stage": ["juv", "ad", "ad", "ad"]}
AGES = {"initial_age": {"stage": {"juv": 0, "ad": 1}}}


def test_ages_as_words_survive_export(tmp_path):
    data = events(STAGES, per_animal={"stage": "first"}, **AGES)
    data.to_inp(tmp_path / "a.inp")
    for again in (smcjs.read(tmp_path / "a.inp"), pickle.loads(pickle.dumps(data))):
        assert list(again._captures.covariates.initial_age) == [0, 1]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, AGES, r"per_animal=\{'stage': 'first'\}"),
        ({}, {**AGES, "per_animal": "last"}, "age at first capture"),
        ({"stage": ["juv", "ad", None, "ad"]}, {**AGES, "per_animal": "first"}, "row 3 has none"),
        ({"stage": "chick"}, AGES, "'chick' at row 0"),
        ({}, {"initial_age": {"juv": 0, "ad": 1}}, "one column and the age of each"),
        ({}, {"per_animal": {"stage": "mean"}}, "no mean"),
        ({}, {"per_animal": {"stage": "max"}}, "'first', 'last' or 'mean'"),
        ({}, {"per_animal": {"mass": "first"}}, "no covariate 'mass'"),
        ({}, {"na_values": {"id": ["a"]}}, "unmarked="),
        ({}, {"unmarked": ["a", "b"]}, "no animal"),
        ({}, {"animals": {"id": ["a", "a"], "x": [1, 2]}}, "second row for 'a'"),
        ({}, {"animals": {"id": ["A"], "x": [1]}}, "No id in animals="),
        ({}, {"animals": {"ring": ["a"]}}, "animals: There is no column 'id'"),
        ({"m": 5}, {"time": ["time", "m"], "period": "month"}, "no year of four digits"),
        ({"y": 2001, "m": 13}, {"time": ["y", "m"], "period": "month"}, "row 0 is not a date"),
        ({"y": 2001, "m": [1, None, 2, 2]}, {"time": ["y", "m"]}, "'m' is missing at row 1"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(DataError, match=message):
        events(STAGES | columns, **options)


@pytest.mark.parametrize("id", ["unmarked", "No_ID", "?", "UNK", 0, 999])
def test_placeholders(id):
    with pytest.warns(DataWarning, match="placeholder"):
        events({"id": [1, 2, id, id, id], "time": [1, 2, 1, 1, 2]})


def test_ids():
    assert events({"id": [0, 0, 1, 1], "time": [1, 2, 1, 2]}).n_animals == 2
    assert events({"id": ["a\u200b", "\ufeffa", "é", "e\u0301"], "time": [1, 2] * 2}).n_animals == 2
    with pytest.warns(DataWarning, match="2 row"):
        data = events({"id": [5, np.nan, -1], "time": [1, 2, 3]}, unmarked=["", -1])
    assert column(data, "ch") == ["100"]
    assert repr(pickle.loads(pickle.dumps(data))) == repr(data)
    with pytest.warns(DataWarning, match="leaves nothing out"):
        events(STAGES, unmarked=["c"])


def test_a_table_of_animals():
    captures = {"id": [1, 1, 2, 3], "time": [1, 2, 1, 1], "sex": ["F", None, None, "M"]}
    birds = pd.DataFrame({"id": ["2", "1", "9"], "sex": ["M", "F", "F"], "wing": [7, 8, 9]})
    with pytest.warns(DataWarning, match=r"1 animal\(s\) of animals= have no capture.*'9'"):
        data = events(captures, animals=birds)
    assert (column(data, "sex"), column(data, "wing")[:2]) == (list("FMM"), [8, 7])
    with pytest.raises(DataError, match="'wing' is missing at row 3"):
        smcjs.CJS(data, "wing").fit()
    with pytest.raises(DataError, match="'F' in the captures, but 'M' at row 1 of animals="):
        events(captures, animals=birds[:2].assign(sex="M")).summary(by="sex")
    with pytest.warns(DataWarning, match="do not count as captures"):
        events(captures, animals=birds[:2].assign(time=1))


def test_several_frames():
    stage = pd.Categorical(["young", "adult"], ["young", "adult"])
    ringed = pd.DataFrame({"id": [1, 2], "time": 1, "site": [1.0, 2.0], "stage": stage})
    seen = {"id": ["1", "x3"], "time": ["2", "2"], "site": ["1", "A"]}
    frame = CaptureData.from_events([ringed, seen]).to_frame()
    assert (list(frame["ch"]), list(frame["site"])) == (["11", "10", "01"], ["1", "2", "A"])
    assert list(frame["stage"].cat.categories) == ["young", "adult"]
    with pytest.raises(DataError, match="table 2: There is no column 'time'"):
        CaptureData.from_events([ringed, {"id": [1], "year": [2]}])


@pytest.mark.parametrize(
    ("time", "table"),
    [
        ("day", {"day": ["2001-05", "2001-07"]}),
        ("day", {"day": ["13 May 2001", "2 July 2001"]}),
        (["y", "m"], {"y": 2001, "m": [5, 7]}),
    ],
)
def test_the_time_column_of_occasions(time, table):
    columns = {"id": "a", "day": ["2001-05-13", "2001-07-02"], "y": 2001, "m": ["May", "July"]}
    data = events(columns, time=time, period="month", occasions=table | {"rain": [3, 4]})
    assert list(data._captures.covariates.variable("rain").values) == [3, 4]


def test_wide_frames():
    frame = pd.DataFrame({"2001-05-13": [3, None], "2001-05-14": [0, 1], "2002-06-01": [None, 2]})
    options = {"ch": list(frame), "codes": {3: 1, 2: 1, "": "."}}
    data = CaptureData.from_histories(frame, **options, period="year")
    assert column(data, "ch") == ["1.", "11"]
    with pytest.warns(DataWarning, match="seem to be dates"):
        CaptureData.from_histories(frame, **options)
    with pytest.warns(DataWarning, match=r"1 column\(s\) fall outside"):
        data = CaptureData.from_histories(
            frame.fillna(1), list(frame), codes="counts", period=("05-14", "06-30")
        )
    assert column(data, "ch") == ["01", "11"]


@pytest.fixture(params=["dict", "polars", "lazy", "pyarrow"])
def other(request):
    """Turns a pandas frame into another library's."""
    make = dict
    if request.param == "pyarrow":
        make = pytest.importorskip("pyarrow").table
    elif request.param != "dict":
        polars = pytest.importorskip("polars")
        make = polars.DataFrame if request.param == "polars" else polars.LazyFrame
    return lambda frame: make(frame.rename(columns=str).to_dict("list"))


def test_models_take_other_frames(other, frame):
    weather = pd.DataFrame({"year": range(1, 7), "rain": [3.0, 1, 4, 1, 5, 9]})
    new = pd.DataFrame({"sex": ["F", "M"], "rain": [2.0, 3.0]})
    expected = smcjs.CJS.from_formula("sex + rain", data=frame, occasions=weather).fit()
    found = smcjs.CJS.from_formula("sex + rain", data=other(frame), occasions=other(weather)).fit()
    assert_allclose(found.params, expected.params)
    assert_allclose(found.predict(other(new)), expected.predict(new))
    data = CaptureData.from_histories(other(frame)).assign_occasions(other(weather))
    assert "rain" in data.variables


def test_constructors_take_other_frames(other, dipper):
    captures = pd.DataFrame(
        {"id": ["a", "a", "b"], "time": pd.to_datetime(["2001", "2002", "2002"])}
    )
    assert column(CaptureData.from_events(other(captures), period="year"), "ch") == ["11", "01"]
    marray, counts = dipper.marray(), dipper.summary().drop(columns="lost")
    pd.testing.assert_frame_equal(CaptureData.from_marray(other(marray)).marray(), marray)
    assert CaptureData.from_counts(other(counts)).n_animals == counts["marked"].sum()
    plan = pd.DataFrame({"time": [1, 2], "released": [10, 20]})
    assert "30 animals" in repr(smcjs.Study(0.8, 0.5, other(plan), times=[1, 2, 3]))
    birds = smcjs.datasets.load_tag_loss()
    assert smcjs.TagLoss(other(birds)).exog_names == smcjs.TagLoss(birds).exog_names


def test_polars_keeps_levels_and_gaps():
    polars = pytest.importorskip("polars")
    stage = polars.Series(["young", None], dtype=polars.Enum(["young", "adult"]))
    columns = {"ch": polars.Series(["11", "10"]), "stage": stage, "eggs": polars.Series([None, 3])}
    for given in (columns, polars.DataFrame(columns)):
        frame = CaptureData.from_histories(given).to_frame()
        assert list(frame["stage"].cat.categories) == ["young", "adult"]
        assert_allclose(frame["eggs"], [np.nan, 3])
    with pytest.raises(DataError, match="same length"):
        CaptureData.from_histories({"ch": ["11"], "sex": ["F", "M"]})
