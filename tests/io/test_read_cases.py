"""Field files that were once refused or misread, each with its relatives."""

from pathlib import Path

import pandas as pd
import pytest

import smcjs
from smcjs import DataError, DataWarning

CASES = Path(__file__).parents[1] / "cases"
pytestmark = pytest.mark.filterwarnings("error::smcjs.DataWarning")
BY_YEAR = {"id": "ring", "time": "year"}


def case(name, **options):
    if name.endswith(".xlsx"):
        pytest.importorskip("openpyxl")
    if name.lower().endswith((".rds", ".rda", ".rdata")):
        pytest.importorskip("rdata")
    return smcjs.read(CASES / name, **options)


@pytest.fixture
def write(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def histories(data):
    return " ".join(data.to_frame()["ch"])


def column(data, name):
    return data.to_frame()[name].tolist()


def by_occasion(data, name):
    return list(data._captures.covariates.variable(name).values)


@pytest.mark.parametrize(
    ("name", "options", "expected", "intervals"),
    [
        ("zero_width_id.csv", {"id": "tag", "time": "year"}, "110 101", [1, 1]),
        ("zero_width_cell.xlsx", {"id": "tag", "time": "year"}, "110 101 010", [1, 1]),
        (
            "year_month_columns.csv",
            {"id": "fish", "time": ["year", "month", "day"], "period": "month"},
            "110 011 101",
            [4, 8],
        ),
        ("na_before_marking.csv", {}, "101 011 010 110", [1, 1]),
        ("sighting_counts.csv", {"codes": "counts"}, "100 110 011 101", [1, 1]),
        ("yes_no.csv", {}, "101 011 110", [1, 1]),
        ("date_headers.csv", {"period": "day"}, "101 110 011", [2, 35]),
        ("date_headers.csv", {"period": "month"}, "11 10 11", [1]),
        ("month_headers.csv", {}, "1010 1101 0110", [4, 8, 4]),
        ("month_headers.csv", {"period": "year"}, "11 11 11", [1]),
        ("histories.rds", {}, "110 101 011 100", [1, 1]),
        ("histories.RData", {}, "110 101 011 100", [1, 1]),
        ("matrix_uncompressed.rda", {}, " ".join(["110 101 011 100"] * 10), [1, 1]),
        ("read_me_sheet.xlsx", BY_YEAR, "110 101", [1, 1]),
    ],
)
def test_histories_and_intervals(name, options, expected, intervals):
    data = case(name, **options)
    assert (histories(data), data.intervals) == (expected, intervals)


def test_placeholder_id():
    options = {"id": "snake", "time": "year"}
    with pytest.warns(DataWarning, match=r"'No ID' \(5 row.*line 7.*unmarked=\['No ID'\]"):
        assert case("placeholder_id.csv", **options).n_animals == 4
    with pytest.warns(DataWarning, match=r"5 row\(s\) of unmarked animals"):
        data = case("placeholder_id.csv", **options, unmarked=["No ID"])
    assert histories(data) == "101 100 011"
    assert "5 row(s) of unmarked animals are left out" in repr(data)
    assert case("placeholder_id.csv", **options, unmarked=[]).n_animals == 4


def test_blank_ids(write):
    options = {"id": "bug", "time": "date", "period": "day"}
    with pytest.raises(DataError, match=r'line 3, and on 2 row.*unmarked=\[""\]'):
        case("blank_ids.csv", **options)
    text = (CASES / "blank_ids.csv").read_text()
    with pytest.warns(DataWarning, match="2 row"):
        data = case("blank_ids.csv", **options, unmarked=[""]).assign(status=0)
    assert histories(data) == "110 101 010"
    with pytest.warns(DataWarning, match="3 row"):
        data = smcjs.read(write(text + "NA,2001-06-18,unmarked\n"), **options, unmarked=["", "NA"])
    assert data.intervals == [1, 1, 3]


def test_labels_that_differ_in_case():
    data = case("label_case.csv")
    for formula in ("sex", "C(sex)", "I(sex == 'Female')"):
        with pytest.warns(DataWarning, match="'Female' and 'female' differ only in letter case"):
            smcjs.CJS(data, formula).fit()
    assert len(smcjs.CJS(data, "sex.str.lower()").fit().params) == 3
    assert len(smcjs.CJS(data).fit().params) == 2
    for other in ("ad.", "a d", "ad\u200b"):
        with pytest.warns(DataWarning, match="differ only"):
            smcjs.CJS(data.assign(stage=["ad", other, "ad", other, "ad"]), "stage").fit()


def test_uncomputed_formulas():
    with pytest.raises(DataError, match=r"'dead', from line 2.*Open the workbook.*save it"):
        case("uncomputed_formulas.xlsx", **BY_YEAR, lost="dead")
    data = case("uncomputed_formulas.xlsx", **BY_YEAR)
    assert data.n_animals == 4
    with pytest.raises(DataError, match="Open the workbook"):
        smcjs.CJS(data, "dead")


def test_covariate_as_group(write):
    with pytest.warns(DataWarning, match="12 of the 24 rows count in several groups"):
        case("covariate_as_group.inp", groups=2)
    assert case("covariate_as_group.inp", covariates=["sex"]).n_animals == 24
    with pytest.warns(DataWarning, match="several groups"):
        smcjs.read(write("110 1 17;\n011 1 21;\n" * 6, "a.inp"), groups=2)
    assert smcjs.read(write("110 3 2;\n011 1 4;\n" * 6, "a.inp"), groups=2).n_animals == 60


def test_months_that_merge_the_years():
    with pytest.warns(DataWarning, match=r"merge.*'year'.*time=\['year', 'month'\]"):
        case("year_month_columns.csv", id="fish", time="month")
    with pytest.raises(DataError, match="period="):
        case("year_month_columns.csv", id="fish", time=["year", "month"])


def test_ringed_and_resighted(write):
    data = smcjs.read([CASES / "ringed.csv", CASES / "resighted.csv"], **BY_YEAR)
    assert (histories(data), column(data, "sex")) == ("111 100 011 010", list("FMFM"))
    other = write("RING;Year;Sex;mass;dead\nR1;2002;M;1,5;\nR2;2003;;2;yes\n")
    data = smcjs.read([CASES / "ringed.csv", other], **BY_YEAR, lost="dead", covariates=["mass"])
    with pytest.raises(DataError, match=r"'F' at line 2 of ringed.csv and 'M' at line 2 of a.csv"):
        data.summary(by="sex")
    data = data.assign(sex=0)
    assert (column(data, "mass")[:2], column(data, "freq")) == ([1.5, 2], [1, -1, 1, 1])


def test_tables_that_cannot_be_read_together(write):
    ringed = CASES / "ringed.csv"
    with pytest.raises(DataError, match=r"^a.csv: There is no column 'year'"):
        smcjs.read([ringed, write("ring,date\nR1,2002\n")], **BY_YEAR)
    with pytest.raises(DataError, match="id= and time="):
        smcjs.read([CASES / "yes_no.csv", CASES / "label_case.csv"])
    with pytest.raises(DataError, match="twice"):
        smcjs.read([ringed, ringed], **BY_YEAR)
    with pytest.raises(DataError, match="empty"):
        smcjs.read([], **BY_YEAR)


def test_ringing_table():
    options = {"id": "ring", "time": "date", "period": "year", "occasions": CASES / "weather.csv"}
    options |= {"na_values": {"sex": ["U"]}, "per_animal": {"mass": "first"}}
    data = case("ringing.csv", **options)
    assert (histories(data), column(data, "sex")) == ("110 101 010", list("FMF"))
    assert (column(data, "mass"), by_occasion(data, "rain")) == ([17.5, 21.5, 18], [12, 30, 21])
    with pytest.raises(DataError, match=r"initial_age=\{'ringed_as': \{'juv': 0"):
        case("ringing.csv", **options, initial_age="ringed_as")
    data = case("ringing.csv", **options, initial_age={"Ringed as": {"juv": 0, "ad": 1}})
    assert list(data._captures.covariates.initial_age) == [0, 1, 1]


def test_gaps_among_numbers_and_in_other_tables(write):
    captures = write("ring;year;Mass\na;1;-99,0\na;2;17,5\nb;1;U\nb;2;3\n")
    weather = write("YEAR,rain\n1,-99\n2,4\n", "b.csv")
    for gaps in ([-99, "U"], {"mass": [-99, "U"], "Rain": -99}):
        data = smcjs.read(captures, **BY_YEAR, occasions=weather, na_values=gaps)
        assert column(data, "Mass") == [17.5, 3]
        assert pd.isna(by_occasion(data, "rain")).tolist() == [True, False]
    with pytest.raises(DataError, match="no column 'wing'"):
        smcjs.read(captures, **BY_YEAR, na_values={"wing": [0]})
    data = smcjs.read(write("110 1 -9; 011 1 4;", "a.inp"), covariates=["m"], na_values=[-9])
    assert pd.isna(column(data, "m")).tolist() == [True, False]


def test_animals_in_a_file_of_their_own(write):
    birds = write("Ring,Sex,site\n007,F,1\n7b,M,2\n", "birds.csv")
    captures = write("ring,year\n7b,1\n007,1\n007,2\n")
    effort = write("year,SEX,effort\n2,F,3\n2,M,4\n", "effort.csv")
    data = smcjs.read(captures, **BY_YEAR, animals=birds, groups=["site"], occasions=effort)
    assert (column(data, "Sex"), column(data, "site")) == (["M", "F"], ["2", "1"])
    assert by_occasion(data, "effort")[2:] == [3, 4]
    data = smcjs.read(write("ring,ch\n7b,10\n007,11\n"), id="ring", animals=birds)
    assert column(data, "Sex") == ["M", "F"]
    with pytest.raises(DataError, match="animals= needs id="):
        smcjs.read(captures, animals=birds)


def test_a_frame_of_animals_keeps_its_types(write):
    captures, birds = write("ring,year\na,1\na,2\n"), {"ring": ["a"], "site": [1], "born": [2]}
    data = smcjs.read(captures, **BY_YEAR, animals=birds, initial_age="born")
    assert list(data._captures.covariates.initial_age) == [2]
    assert column(data, "site") == [1]
    with pytest.raises(DataError, match="no column 'plot'"):
        smcjs.read(captures, **BY_YEAR, animals=birds, groups=["plot"])


def test_a_year_beside_the_time_of_occasions_is_a_covariate(write):
    trend = write("Time,Year\n1,-1\n2,1\n", "b.csv")
    data = smcjs.read(write("ring,year\na,1\na,2\n"), **BY_YEAR, occasions=trend)
    assert by_occasion(data, "Year") == [-1, 1]


def test_counts_offer_both_readings():
    with pytest.raises(DataError, match=r"line 3 holds '4'.*codes='counts'.*multistate"):
        case("sighting_counts.csv")


@pytest.mark.parametrize(
    ("text", "codes", "expected"),
    [
        ("id,y1,y2,y3\na,x,,X\nb,,x,\n", {"x": 1, "": 0}, "101 010"),
        ("id,y1,y2,y3\na,1,NA,\nb,NA,1,1\n", {"NA": ".", "": 0}, "1.0 .11"),
        ("y1,y2,m1,m2\n5,0,17,18\n3,2,21,20\n", "counts", "10 11"),
        ("y1,y2,b1,b2\n1,0,Y,N\n1,1,N,N\n", None, "10 11"),
        ("ch\nYNY\nNYY\n", None, "101 011"),
        ("A0B 1;\n0AA 2;\n", {"A": 1, "B": 1}, "101 011"),
        ("NA 1 0\n1 0 1\n1 1 1\n0 1 0\n", None, "010 101 111 010"),
    ],
)
def test_other_marks(write, text, codes, expected):
    name = "a.inp" if ";" in text else "a.csv"
    assert histories(smcjs.read(write(text, name), codes=codes)) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,y1,y2\na,x,\nb,x,x\n", {}, "codes="),
        ("y1,y2,y3\n1,NA,1\n", {}, r"'y2' is missing at line 2.*codes=\{'NA': 0\}"),
        ("y1,y2,y3\n#REF!,1,1\n", {}, "line 2 holds '#REF!'"),
        ("y1,y2,y3\nY,0,N\n0,Y,0\n0,0,N\n", {}, "multistate"),
        ("y1,y2\n1,0\n0,1\n1,1.5\n", {"codes": "counts"}, "line 4 holds '1.5'"),
        ("y1,y2\n1,0\n", {"codes": {"x": 2}}, "the meaning 2"),
        ("y1,y2\n1,0\n", {"codes": "count"}, "got 'count'"),
        ("4/13/2001,4/15/2001\n1,1\n", {}, "period='day'"),
        ("2001-02,2002-03\n1,1\n", {}, "period="),
        ("1/2/2001,1/3/2001\n1,1\n", {"period": "day"}, "dayfirst="),
        ("release,released,2,never\n1,9,4,4\n", {}, "add up to 8 at line 2"),
        ("2,3,never\n4,1,4\n0,2,4\n", {}, "column 'release'"),
    ],
)
def test_ambiguous_tables_name_the_remedy(write, text, options, message):
    with pytest.raises(DataError, match=message):
        smcjs.read(write(text), **options)


def test_dates_as_r_writes_them_in_any_order(write):
    data = smcjs.read(write("X2001.05.20,X2001.05.13\n1,NA\n0,1\n"), period="day")
    assert (histories(data), data.intervals) == ("01 10", [7])
    assert smcjs.read(write("May 2001,May 2003\n1,1\n")).intervals == [2]


def test_marray_with_never():
    table = case("marray_never.csv").marray()
    assert table["released"].tolist() == [47, 49, 51, 40, 43]
    assert table["release"].tolist() == [2001, 2002, 2003, 2004, 2005]
    for index_col in (None, 0):
        frame = pd.read_csv(CASES / "marray_never.csv", index_col=index_col)
        pd.testing.assert_frame_equal(smcjs.CaptureData.from_marray(frame).marray(), table)


def test_side_tables(write):
    data = case("side_tables.xlsx", ch=["seen1", "seen2", "seen3"])
    with pytest.warns(DataWarning, match="Check 'Visit A'"):
        assert histories(data) == "101 110 011 100"
    with pytest.raises(DataError, match="Two columns are called 'Visit A'"):
        smcjs.CJS(data, "`Visit A`")
    with pytest.raises(DataError, match="Two columns are called 'b'"):
        smcjs.read(write("a,b,b\n1,0,1\n"), ch=["a", "b"])
    longer = write("ring,year,,site,n\na,1,,x,1\na,2,,y,2\n,,,Total,3\n")
    with pytest.warns(DataWarning, match=r"1 row\(s\) from line 4 on are empty but for 'site'"):
        assert smcjs.read(longer, **BY_YEAR).to_frame().to_numpy().tolist() == [["11", 1, "a"]]


def test_years_are_not_cut_into_a_variable(write):
    assert case("year_columns_and_ch.csv", ch="cap").variables[:5] == [
        *("band", "2001", "2002", "2003", "time")
    ]
    variables = smcjs.read(write("ch,y2001,y2002,m21,m22\n11,1,1,5,6\n")).variables
    assert "y200" not in variables and "m2" in variables


def test_groups_as_a_table(write):
    path = write("110 1 2 3 4;", "a.inp")
    groups = pd.DataFrame({"sex": ["F", "F", "M", "M"], "site": [1, 2, 1, 2]})
    for given in (groups, write(groups.to_csv(), "groups.csv")):
        data = smcjs.read(path, groups=given)
        assert data.to_frame().to_numpy().tolist()[1:3] == [
            ["110", 2, "F", "2"],
            ["110", 3, "M", "1"],
        ]
        assert "Count columns (sex, site): 1 = F 1, 2 = F 2, 3 = M 1, 4 = M 2" in repr(data)
    crossed = smcjs.read(path, groups={"sex": ["F", "M"], "site": [1, 2]})
    assert "1 = F 1, 2 = M 1, 3 = F 2" in repr(crossed)
    for wrong, message in [
        (groups[:3], "3 count column"),
        (groups[["sex"]], "repeats a group at row 1"),
        (groups.assign(site=[1, None, 1, 2]), "no 'site' at row 1"),
    ]:
        with pytest.raises(DataError, match=message):
            smcjs.read(path, groups=wrong)
