"""CaptureData from frames, and its refusals."""

import numpy as np
import pandas as pd
import pytest

from smcjs import CJS, CaptureData, DataError, DataWarning

SMALL = pd.DataFrame({"ch": ["1101", "0110", "1000", "0001"], "freq": [2, -1, 3, 4]})
MARRAY = pd.DataFrame({"release": [1, 2], "released": [10, 8], "2": [4, None], "3": [1, 5]})
COUNTS = pd.DataFrame(
    {"time": [1, 2, 3], "marked": [10, 4, 0], "recaptured": [0, 4, 6], "last_seen": [5, 3, 6]}
)


def test_marray_and_summary_count_by_hand():
    data = CaptureData.from_histories(SMALL, times=[2001, 2002, 2004, 2005])
    assert (data.n_animals, data.n_occasions, data.intervals) == (10, 4, [1, 2, 1])
    assert data.marray().to_numpy().tolist() == [[2001, 5, 2, 0, 0], [2002, 3, 0, 1, 2]]
    assert data.summary().to_dict("list") == {
        "time": [2001, 2002, 2004, 2005],
        "marked": [5, 1, 0, 4],
        "recaptured": [0, 2, 1, 2],
        "lost": [0, 0, 1, 0],
        "last_seen": [3, 0, 0, 6],
    }


def test_columns_of_zeros_and_ones_equal_strings():
    wide = pd.DataFrame([list(map(int, h)) for h in SMALL["ch"]]).assign(freq=SMALL["freq"])
    a, b = CaptureData.from_histories(wide, ch=[0, 1, 2, 3]), CaptureData.from_histories(SMALL)
    assert a.marray().equals(b.marray())


def test_the_users_frames_are_neither_changed_nor_kept(frame):
    occasions = pd.DataFrame({"time": range(1, 7), "effort": np.arange(6.0)})
    before = frame.copy(), occasions.copy()
    data = CaptureData.from_histories(frame, occasions=occasions)
    llf = CJS.from_formula("sex + mass", "effort", frame, occasions=occasions).fit().llf
    assert frame.equals(before[0]) and occasions.equals(before[1])
    frame.loc[:, "mass"], occasions.loc[:, "effort"] = 0.0, 0.0
    assert CJS(data, "sex + mass", "effort").fit().llf == llf


def test_all_zero_histories_are_counted_in_a_warning():
    frame = pd.DataFrame({"ch": ["110", "000", "0.0"], "freq": [1, 2, 3]})
    with pytest.warns(DataWarning, match="5 animal.*row 1"):
        assert CaptureData.from_histories(frame).n_animals == 1


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"ch": ["0110", "101", "1010"]}, {}, "differ in length: '101' at row 1"),
        ({"ch": ["110", "10", "1"]}, {}, "leading zeros"),
        ({"ch": [110, 101]}, {}, "row 0 is the number 110.*leading zeros"),
        ({"ch": ["110", "120"]}, {}, "row 1 holds '2'.*multistate"),
        ({"ch": ["110", None]}, {}, "missing at row 1"),
        ({"a": [1, 1], "b": [0, np.nan]}, {"ch": ["a", "b"]}, "'b' is missing at row 1"),
        ({"a": [1, 1], "b": [0, 0.5]}, {"ch": ["a", "b"]}, "'b' at row 1 holds '0.5'"),
        ({"history": ["11"]}, {}, "no column 'ch'. The columns: history"),
        ({"ch": ["11"], "n": [5]}, {}, "freq='n'"),
        ({"ch": ["11"]}, {"freq": "count"}, "no column 'count'"),
        ({"ch": ["11", "10"], "freq": [1, np.nan]}, {}, "'freq' is missing at row 1"),
        ({"ch": ["11"], "freq": [0]}, {}, "no animals"),
        ({"ch": ["1"]}, {}, "at least 2"),
        ({"ch": ["110"]}, {"times": [1, 2]}, "2 labels, but the data have 3"),
        ({"ch": ["110"]}, {"times": [3, 2, 1]}, "must increase"),
        ({"ch": ["11"]}, {"times": pd.to_datetime(["2001-01-01", "2002-01-01"])}, "intervals too"),
        ({"ch": ["110"]}, {"intervals": [1]}, "3 occasions have 2 intervals"),
        ({"ch": ["110"]}, {"intervals": [1, 0]}, "positive"),
        ({"ch": ["110"]}, {"initial_age": -1}, "initial_age"),
        ({"ch": ["110"]}, {"occasions": pd.DataFrame({"time": [1981]})}, "times="),
        ({"ch": ["110"]}, {"occasions": pd.DataFrame({"time": [1, 1]})}, "second row"),
    ],
)
def test_bad_histories(columns, options, message):
    with pytest.raises(DataError, match=message):
        CaptureData.from_histories(pd.DataFrame(columns), **options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MARRAY.assign(released=[4, 8]), r"more recaptures \(5\) than releases \(4\) at row 0"),
        (MARRAY.assign(**{"2": [4, 1]}), "not after the release"),
        (MARRAY.assign(**{"3": [None, 5]}), "missing at row 0"),
        (MARRAY.assign(released=[10, -8]), "0 or more"),
        (MARRAY.drop(columns="2"), "no column for recaptures at 2"),
        (MARRAY.assign(cohort=2), "before their cohort"),
        (COUNTS.assign(recaptured=[0, 6, 6]), "At row 1, 6 animals are recaptured, but only 5"),
        (COUNTS.assign(last_seen=[11, 3, 6]), "At row 0, last_seen exceeds"),
        (COUNTS.assign(last_seen=[5, 3, 0]), "adds up to 8"),
        (COUNTS.assign(cohort=1), "outside their cohort"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(DataError, match=message):
        (CaptureData.from_counts if "marked" in table else CaptureData.from_marray)(table)


def test_tables_refuse_what_they_do_not_know():
    marray, counts = CaptureData.from_marray(MARRAY), CaptureData.from_counts(COUNTS)
    assert CJS(marray).loglike([0.3, 0.2]) == pytest.approx(CJS(counts).loglike([0.3, 0.2]))
    with pytest.raises(DataError, match="pool the cohorts, so they have no 'Age'"):
        CJS(marray, "Age")
    with pytest.raises(DataError, match="no 'trap'"):
        CJS(counts, p="trap")
    with pytest.raises(DataError, match="m-array needs capture histories or an m-array"):
        counts.marray()


def test_occasions_with_text_labels_keep_their_order(frame):
    seasons = ["spring", "summer", "autumn", "winter", "b", "a"]
    data = CaptureData.from_histories(frame, times=seasons)
    assert CJS(data, "time").fit().probabilities()["time"].tolist() == seasons[:-1]
    assert CaptureData.from_marray(data.marray(), times=seasons).marray().equals(data.marray())
