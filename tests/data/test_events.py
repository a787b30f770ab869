"""One row a capture."""

import datetime

import numpy as np
import pandas as pd
import pytest

from smcjs import CaptureData, DataError, DataWarning


def events(time, id="a", columns=None, **options):
    frame = pd.DataFrame({"id": id, "time": time, **(columns or {})})
    before = frame.copy()
    data = CaptureData.from_events(frame, **options)
    pd.testing.assert_frame_equal(frame, before)
    return data


def test_shuffled_and_repeated_events_give_the_histories():
    rng = np.random.default_rng(1)
    caught = rng.random((60, 5)) < 0.4
    caught[~caught.any(axis=1), 0] = True
    animal, occasion = np.nonzero(caught)
    order = rng.permutation(np.r_[: len(animal), :30])
    times = np.array([2001, 2002, 2005, 2006, 2008])
    data = events(times[occasion[order]], animal[order], {"mass": animal[order] / 2})
    frame = data.to_frame().sort_values("id")
    assert list(frame["ch"]) == ["".join("01"[int(x)] for x in row) for row in caught]
    assert list(frame["mass"]) == list(np.arange(60) / 2)
    assert data.intervals == [1, 3, 1, 2]


def test_times_add_empty_occasions_and_order_text():
    assert events([1, 3], times=[1, 2, 3]).to_frame()["ch"][0] == "101"
    assert events(["May", "June"], times=["April", "May", "June"]).to_frame()["ch"][0] == "011"
    months = ["2001-12", "2002-01", "2002-04"]
    assert events(["2001-12-05"], period="month", times=months).intervals == [1, 3]


def test_losses():
    data = events([1, 2, 2, 1], list("aaab"), {"dead": [0, 1, None, 0]}, lost="dead")
    assert data.to_frame().to_numpy().tolist() == [["11", -1, "a"], ["10", 1, "b"]]


def test_a_column_that_differs_is_an_error_only_when_used():
    columns = {"sex": ["M", "F", None, "F"], "born": [None, 2, 1, 1], "n": [1, 2, 3, 3]}
    with pytest.warns(DataWarning, match="no 'born' at their first capture"):
        data = events([1, 2, 1, 2], list("aabb"), columns, initial_age="born")
    assert list(data._captures.covariates.initial_age) == [2, 1]
    with pytest.raises(DataError, match="a has 'M' at row 0 and 'F' at row 1"):
        data.marray(by="sex")
    with pytest.warns(DataWarning, match="'sex', 'n'"):
        assert list(data.to_frame()["sex"].isna()) == [True, False]


def test_occasion_covariate_repeated_on_every_capture():
    occasions = pd.DataFrame({"time": [1, 2], "effort": [3, 4]})
    data = events([1, 2], columns={"effort": [3, 4]}, occasions=occasions)
    assert list(data._captures.covariates.variable("effort").values) == [3, 4]


@pytest.mark.parametrize(
    "day",
    [
        *["2001-05-13", "2001/5/13", "13/05/2001", "5/13/2001", "13.05.2001", "20010513"],
        *["13 May 2001", "13-May-01", "May 13, 2001", "13MAY2001", "5/13/2001 2:30 PM"],
        *["2001-05-13T23:30:00-05:00", 20010513, datetime.date(2001, 5, 13)],
        pd.Timestamp("2001-05-13 23:30", tz="America/New_York"),
    ],
)
def test_date_spellings(day):
    data = events([day, "2001-05-20"], period="day")
    assert (data.times, data.intervals) == (["2001-05-13", "2001-05-20"], [7])


def test_day_and_month_order():
    days = ["01/02/2001", "01/05/2002"]
    assert events(days, period="year").times == [2001, 2002]
    assert events(days, period="month", dayfirst=True).intervals == [15]
    assert events(days, period="month", dayfirst=False).intervals == [12]
    assert events([*days, "13/05/2002"], period="month").intervals == [15]


def test_seasons():
    days = ["2001-11-01", "2002-03-31", "2004-02-29", "2002-04-01"]
    with pytest.warns(DataWarning, match="1 capture.* 1 animal.*row 3"):
        data = events(days, list("aaab"), period=("11-01", "03-31"))
    assert (data.times, data.n_animals) == ([2001, 2003], 1)
    seasons = {"wet": ("2001-11-01", "2002-04-01"), "dry": ("2003-01-01", "2004-12-31")}
    data = events(days, list("aaab"), period=seasons, intervals=1.5)
    assert (data.times, list(data.to_frame()["ch"])) == (["wet", "dry"], ["11", "10"])


def test_ids_that_are_nearly_alike():
    assert events([1, 2], ["a ", "a"]).n_animals == 1
    with pytest.warns(DataWarning, match="'007' and '7'"):
        assert events([1, 2], ["007", "7"]).n_animals == 2


DAYS = ["2001-05-01", "2002-05-01"]
SPAN = ("2001-01-01", "2002-12-31")


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([1, None], {}, "'time' is missing at row 1"),
        ([1, 2], {"id": ["a", " "]}, "'id' is missing at row 1"),
        ([1, 2], {"id": ["9.85E+14", "b"]}, "rounded"),
        ([1, 2, 3], {"times": [1, 2]}, "row 2 .*not in times="),
        (["May", "June"], {}, "times="),
        ([1, 1], {}, "at least 2"),
        ([1, 2], {"dayfirst": True}, "period="),
        (DAYS, {}, "period="),
        (pd.to_datetime(DAYS), {}, "period="),
        ([200112, 200201], {}, "period="),
        ([37024, 37389], {}, "period="),
        ([37024, 37389], {"period": "year"}, "spreadsheet"),
        ([2001, 2002], {"period": "year"}, "leave out period="),
        (DAYS, {"period": "decade"}, "got 'decade'"),
        (DAYS, {"period": ("13-01", "02-01")}, "month and day"),
        (DAYS, {"period": ("06-01", "07-01")}, "No capture"),
        (DAYS, {"period": {1: SPAN, 2: SPAN}}, "overlap"),
        (DAYS, {"period": {"a": SPAN, "b": ("2003-01-01", "2003-02-01")}}, "intervals="),
        (["2001-02-30"], {"period": "year"}, "row 0 is not a date"),
        (["2001-02"], {"period": "day"}, "not a full date"),
        (["01/02/2001", "01/05/2002"], {"period": "month"}, "row 0 may be.*dayfirst="),
        (["13/02/2001", "02/13/2002"], {"period": "year"}, "row 0 has the day first.*row 1"),
        (["13/02/01", "13/02/02"], {"period": "year"}, "which number is the year"),
        (["13/02/2001"], {"period": "year", "dayfirst": False}, "dayfirst=False"),
        ([1, 2], {"columns": {"x": [1, 0]}, "lost": "x"}, "row 0, but caught later at row 1"),
        ([1, 2], {"columns": {"x": [0, "ill"]}, "lost": "x"}, "'ill' at row 1"),
        ([1, 2], {"columns": {"x": [0, 1]}, "initial_age": "x"}, "age at first capture"),
        ([1, 2], {"columns": {"Detected": [1, 0]}}, "row 1 is not a capture"),
    ],
)
def test_refusals(time, options, message):
    with pytest.raises(DataError, match=message):
        events(time, **options)
