"""Files that invite a wrong reading, and what is said of them."""

import pandas as pd
import pytest

import smcjs
from smcjs import CaptureData, DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::smcjs.DataWarning")
BY_YEAR = {"id": "ring", "time": "year"}


@pytest.fixture
def write(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / name

    return write


def column(data, name):
    return data.to_frame()[name].tolist()


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        ("19.5 20 21", "- - -", "numbers"),
        ("19.5 20 21", "? ? ?", "numbers"),
        ("19.5 20 21", "n.m. n.m. 18", "doubt"),
        ("1.50 - -", "a b c", "labels"),
        ("1 2 a", "a b c", "labels"),
        ("1 2 3", "007 1 2", "labels"),
    ],
)
def test_a_column_has_the_kind_that_it_has_in_one_file(write, first, second, kind):
    head = "ring,year,mass"
    one = "".join(f"|{ring},2001,{x}" for ring, x in zip("ABC", first.split(), strict=True))
    two = "".join(f"|{ring},2002,{x}" for ring, x in zip("ADE", second.split(), strict=True))
    options = {**BY_YEAR, "per_animal": "first"}
    whole = smcjs.read(write(head + one + two), **options)
    data = smcjs.read([write(head + one, "R.csv"), write(head + two, "S.csv")], **options)
    found, expected = (each._captures.covariates.animals["mass"] for each in (data, whole))
    assert list(map(str, found)) == list(map(str, expected))
    assert (found.dtype.kind == "f") == (kind == "numbers")
    for each in (whole, data):
        assert ("mass" in each._captures.covariates.unusable) == (kind == "doubt")
    if kind == "doubt":
        with pytest.raises(DataError, match=r"S.csv: Column 'mass' is 'n.m.' at line 2, among"):
            smcjs.CJS(data, "mass").fit()


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("A,1,0,1|B,0,1,0|C,1,1,0|,2,2,1", 5),
        (",2,2,1|A,1,0,1|B,0,1,0|C,1,1,0", 2),
        ("".join(f"A{i},1,0,2|" for i in range(10)) + "Summe,10,0,20", 12),
    ],
)
def test_column_sums_are_no_animal(write, rows, line):
    with pytest.raises(DataError, match=f"line {line} holds totals"):
        smcjs.read(write(f"ring,2001,2002,2003|{rows}"), codes="counts")


@pytest.mark.parametrize("last", ["D,2,2,1", ",2,2,2"])
def test_an_animal_is_not_taken_for_sums(write, last):
    path = write(f"ring,2001,2002,2003|A,1,0,1|B,0,1,0|C,1,1,0|{last}")
    assert smcjs.read(path, codes="counts").n_animals == 4


@pytest.mark.parametrize("rule", [None, "first", "last"])
def test_a_later_stage_is_not_the_initial_age(write, rule):
    path = write("ring,year,age|A,2001,U|A,2003,ad|B,2001,juv|C,2002,ad|C,2003,ad")
    ages = {"age": {"juv": 0, "ad": 1}}
    with pytest.raises(DataError, match=r"line 3 has none.*not its initial_age"):
        smcjs.read(path, **BY_YEAR, na_values=["U"], initial_age=ages, per_animal=rule)


def test_a_numeric_initial_age_may_be_on_any_row(write):
    path = write("ring,year,age|A,2001,|A,2003,2|B,2001,0|B,2003,")
    with pytest.warns(DataWarning, match=r"1 animal\(s\) have no 'age'.*line 3"):
        data = smcjs.read(path, **BY_YEAR, initial_age="age")
    assert list(data._captures.covariates.initial_age) == [2, 0]


@pytest.mark.parametrize(("rule", "mass"), [("first", [2, 5]), ("last", [1, 7])])
def test_a_tie_on_the_deciding_occasion(write, rule, mass):
    path = write(
        "ring,year,date,mass|A,2001,2001-06-02,1|A,2001,2001-05-02,2|B,2001,2001-05-02,5|"
        "B,2002,2002-05-02,6|B,2002,2002-05-03,8|B,2003,2003-05-02,7"
    )
    with pytest.warns(DataWarning, match=r"^1 animal.*'mass'.*time='date', period='year'"):
        smcjs.read(path, id="ring", time="year", per_animal={"mass": rule})
    data = smcjs.read(path, id="ring", time="date", period="year", per_animal=rule)
    assert column(data, "mass") == mass


def test_each_file_shows_its_own_order_of_day_and_month(write):
    unclear = write("ring,date,mass|A,05/06/2001,1|A,06/05/2001,2", "R.csv")
    clear = write("ring,date|A,13/06/2002", "S.csv")
    options = {"id": "ring", "time": "date", "period": "month"}
    for paths in ([unclear, clear], [clear, unclear]):
        with pytest.raises(DataError, match=r"line 2 of R.csv may be.*dayfirst=True"):
            smcjs.read(paths, **options)
        assert smcjs.read(paths, **options, dayfirst=True).intervals == [1, 12]
        with pytest.raises(DataError, match=r"R.csv has an animal's first 'mass'.*dayfirst=True"):
            smcjs.read(paths, **options | {"period": "year"}, per_animal="first")
    american = write("ring,date|A,05/13/2001|B,05/06/2001", "U.csv")
    assert smcjs.read([american, clear], **options).times == ["2001-05", "2002-06"]


@pytest.mark.parametrize("mark", ["No ID", "NA", ""])
def test_unmarked_rows_of_histories(write, mark):
    wide = write(f"ring,2001,2002|A,1,1|{mark},1,0|{mark},1,1|B,0,1")
    frame = pd.DataFrame({"ring": ["A", mark, mark, "B"], "ch": ["11", "10", "11", "01"]})
    for make, source in ((smcjs.read, wide), (CaptureData.from_histories, frame)):
        with pytest.warns(DataWarning, match=r"2 row\(s\) of unmarked"):
            data = make(source, id="ring", unmarked=[mark])
        assert (column(data, "ring"), column(data, "ch")) == (["A", "B"], ["11", "01"])
        with pytest.raises(DataError, match="unmarked= lists ids, so it needs id="):
            make(source, unmarked=[mark])
    assert len(frame) == 4


@pytest.mark.parametrize(
    ("ring", "message"), [("No ID", "placeholder"), ("A", "'A' at line 2 and line 4")]
)
def test_doubtful_ids_of_histories(write, ring, message):
    path = write(f"ring,ch|A,11|B,10|{ring},01")
    with pytest.warns(DataWarning, match=message):
        data = smcjs.read(path, id="ring", animals={"ring": ["A", "B"], "wing": [7, 8]})
    assert data.n_animals == 3


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_options_name_columns_of_a_frame_of_animals(write, library):
    make = pytest.importorskip(library).DataFrame
    columns = {"ring": ["A", "B"], "site": [10, 2], "wing": ["07", "8.5"], "age": [0, 1]}
    path, birds = write("ring,year|A,2001|A,2002|B,2001"), make(columns)
    options = {**BY_YEAR, "groups": ["Site"], "covariates": ["wing"], "initial_age": "age"}
    data = smcjs.read(path, **options, animals=birds)
    as_file = write("ring,site,wing,age|A,10,07,0|B,2,8.5,1", "birds.csv")
    pd.testing.assert_frame_equal(
        data.to_frame(), smcjs.read(path, **options, animals=as_file).to_frame()
    )
    assert (column(data, "site"), column(data, "wing")) == (["10", "2"], [7, 8.5])
    assert birds.equals(make(columns))
    with pytest.raises(DataError, match="animals: Column 'wing' is 'long' at row 1"):
        smcjs.read(path, **options, animals=make(columns | {"wing": ["7", "long"]}))


@pytest.mark.parametrize("library", ["dict", "polars", "pyarrow"])
def test_long_integer_ids_beside_a_gap_stay_exact(library):
    make = dict
    if library != "dict":
        module = pytest.importorskip(library)
        make = module.DataFrame if library == "polars" else module.table
    ids = [2**53, 2**53 + 1]
    whole = make({"id": [*ids, None, 5], "time": [1, 2, 2, 1]})
    parts = [make({"id": ids, "time": [1, 2]}), make({"id": [None, 5], "time": [2, 1]})]
    for given in (whole, parts):
        with pytest.warns(DataWarning, match=r"1 row\(s\) of unmarked"):
            data = CaptureData.from_events(given, unmarked=[""])
        assert column(data, "id") == [*ids, 5]


def test_an_id_as_r_writes_it(write):
    with pytest.raises(DataError, match=r"'1e\+05' at line 2.*scientific = FALSE.*saveRDS"):
        smcjs.read(write("ring,year|1e+05,2001|100001,2002"), **BY_YEAR)


def test_yearly_weather_for_monthly_occasions(write):
    path = write("ring,date|A,2001-05-13|A,2001-09-13")
    options = {"id": "ring", "time": "date", "period": "month"}
    with pytest.raises(DataError, match=r"a row for each month.*'2001-05'") as error:
        smcjs.read(path, **options, occasions={"year": [2001], "rain": [3]})
    assert "times=" not in str(error.value)
    weather = {"time": ["2001-05", "2001-09"], "rain": [3, 3]}
    assert "rain" in smcjs.read(path, **options, occasions=weather).variables


@pytest.mark.parametrize("header", ["May-01,Sep-01,May-02", "01-May,01-Sep,02-May"])
def test_months_with_short_years_are_one_set_of_occasions(write, header):
    path = write(f"ring,{header}|A,1,0,1|B,0,1,1")
    with pytest.raises(DataError, match=r"name months.*'May 2001'.*intervals="):
        smcjs.read(path)
    assert column(smcjs.read(path, intervals=[4, 8]), "ch") == ["101", "011"]
