"""Tables with a header, as text and in Excel."""

import datetime

import pandas as pd
import pytest

import smcjs
from smcjs import DataError
from smcjs._io import grid
from smcjs._io.read import read_frame

CLEAN = "ch,freq,site,mass\n0110,2,Forêt,12.5\n1011,-1,Lac,9\n"
ROWS = [["0110", 2, "Forêt", 12.5], ["1011", -1, "Lac", 9]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return smcjs.read(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(number_format="General", **sheets):
        book = openpyxl.Workbook()
        for title, cells in sheets.items():
            sheet = book.create_sheet(title)
            for row in cells:
                sheet.append(row)
            for cell in sheet["A"]:
                cell.number_format = number_format
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return workbook


def rows(data):
    return data.to_frame().to_numpy().tolist()


def values(data, name):
    variable = data._captures.covariates.variable(name)
    return list(variable.values.take(variable.key))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
        CLEAN.replace("ê", "e\u0302"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n") + ",,,\n  \n",
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("12.5", '"12,5"'),
        CLEAN.replace("ch,freq", " CH ,Freq"),
        CLEAN.replace("ch,", "Capture history,"),
        CLEAN.replace("0110", "'0110").replace("1011", '="1011"'),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Dippers, 1981,,\nExported by,a,b,c\n\n" + CLEAN,
        '"","ch","freq","site","mass"\n"1","0110",2,"Forêt",12.5\n"2","1011",-1,"Lac",9\n',
        '"ch" "freq" "site" "mass"\n"1" "0110" 2 "Forêt" 12.5\n"2" "1011" -1 "Lac" 9\n',
    ],
)
def test_saved_forms_agree(read, content):
    assert rows(read(content)) == ROWS


@pytest.mark.parametrize(
    ("word", "encoding"), [("Озеро", "cp1251"), ("寡荡曹镜", "gbk"), ("ギィサィ", "cp932")]
)
def test_other_code_pages_need_their_name(read, word, encoding):
    content = CLEAN.replace("Forêt", word).encode(encoding)
    with pytest.raises(DataError, match=r"line 2 .*encoding="):
        read(content)
    assert rows(read(content, encoding=encoding))[0][2] == word


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("ch,sex\n", {}, "no data below the header at line 1"),
        (b"\xd0\xcf\x11\xe0", {}, r"\.xls"),
        (b"\x1f\x8b\x08\x00abc", {}, "not a plain text file"),
        (CLEAN, {"encoding": "nope"}, "not known"),
        (CLEAN, {"encoding": "ascii"}, "line 2 is not valid"),
        (CLEAN, {"period": "year"}, "period= does not apply"),
        (CLEAN, {"groups": 2}, "lists the columns"),
        (CLEAN, {"freq": "n"}, "no column 'n'.*freq="),
        (CLEAN, {"id": "site"}, "both id= and time="),
        (CLEAN + "1100,1,Lac,9,5\n", {}, "5 value.* line 4"),
        (CLEAN + "1100,1,9\n", {}, "3 value.* line 4"),
        (CLEAN + "Total,1,,\n", {}, "line 4 holds totals"),
        (CLEAN + '1100,1,",9\n1100,1,Lac,9\n', {}, "line 4 .*quotation"),
        (CLEAN + '1100,1,",9\n1100,1,",9\n', {}, "line 4 .*quotation"),
        (CLEAN + '1100,1,"a\nb",9\n1120,1,a,9\n', {}, "line 6 .*multistate"),
        (CLEAN + ",1,Lac,9\n", {}, "missing at line 4"),
        ("ch,a,a\n011,1,2\n", {}, "Two columns are called 'a'"),
        ("ch,n\n011,4\n", {}, "freq='n'.*freq=None"),
        ("ch,No. of birds\n011,4\n", {}, "freq='No. of birds'"),
        ("ch,x\n" + "".join(f"{i:04b},{i % 4 + 1}\n" for i in range(1, 13)), {}, "freq='x'"),
        ("ch\n1100\n110\n", {}, "line 3 .*leading zeros.*spreadsheet"),
        ("ch\n1.1E+15\n1E+14\n", {}, "line 2 has been turned into a number"),
        ("ch\n110.0\n101.0\n", {}, "turned into a number"),
        ("y1,y2,y3\n1,0,1\n1,,0\n", {}, "'y2' is missing at line 3"),
        ("y1,y2,y3\n1,0,1\n1,2,0\n", {}, "line 3 .*multistate"),
        ("y1,y2,b1,b2\n1,0,1,0\n", {}, "Several sets.*ch="),
        ("May01,Jun01,May02\n1,0,1\n", {}, "May01, Jun01, May02 name months.*intervals="),
        ("h,site1,site2\n011,1,0\n110,0,1\n", {}, "column 'h', or in site1.*ch="),
        ("S:,H:1,H:2\n5,1,0\n", {}, "E-SURGE"),
        ("y98,y99,y00\n1,0,1\n", {}, "do not increase"),
        ("2001-05-01,2001-07-01\n1,1\n", {}, "intervals="),
        ("200111,200112,200201\n1,1,0\n", {}, "intervals="),
        ("ring,year\na,2001\n", {}, "id= and time="),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=f"^a.csv: .*{message}"):
        read(content, **options)


def test_count_column(read):
    assert read("ch,N\n011,4\n", freq="n").n_animals == 4
    assert rows(read("ch,n\n011,4\n", freq=None)) == [["011", 1, 4]]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234", "2"], {}, [1.234, 2]),
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234.5", "2"], {}, [1234.5, 2]),
        (["1.234,5", "1\u00a0000"], {}, [1234.5, 1000]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["1,234", "2"], {"decimal": "."}, [1234, 2]),
        (["\u22121e2", "\uff12"], {}, [-100, 2]),
        (["007", "7"], {}, ["007", "7"]),
        (["007", "7"], {"covariates": ["x"]}, [7, 7]),
        (["1", "2"], {"groups": ["X"]}, ["1", "2"]),
        (["ND", "SD"], {}, ["ND", "SD"]),
    ],
)
def test_numbers_and_labels(read, cells, options, expected):
    assert values(read("ch\tx\n011\t{}\n110\t{}\n".format(*cells), **options), "x") == expected


@pytest.mark.parametrize("word", ["", "NA", "ND", "?", "#DIV/0!"])
def test_missing_numbers(read, word):
    assert list(read(f"ch,x\n011,2.5\n110,{word}\n").to_frame()["x"].isna()) == [False, True]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("ch\tx\n011\t2\n110\t1,234\n", "x", "line 3.*decimal="),
        ("ch;x\n011;2,5\n110;1.234\n", "x", "line 3.*decimal="),
        ("ch;x\n011;2\n110;1.234\n", "x", "line 3.*decimal="),
        ("ch,x\n011,2\n110,ca 3\n101,4\n", "x", "'ca 3' at line 3.*groups="),
        ("ch,x\n011,2\n110,12\u00b9\n", "x", "line 3, among numbers"),
        ("ch,x1,x2\n011,2,5\n110,inf,5\n101,4,5\n", "x", "'inf' at line 3"),
    ],
)
def test_doubtful_numbers_are_refused_when_used(read, content, name, message):
    data = read(content)
    with pytest.raises(DataError, match=f"a.csv: .*{message}"):
        values(data, name)


@pytest.mark.parametrize(
    ("header", "options", "times", "intervals"),
    [
        ("Y_1981,y_1982,y_1984", {}, [1981, 1982, 1984], [1, 2]),
        ("10,11,12", {}, [10, 11, 12], [1, 1]),
        ("0,1,2", {}, [0, 1, 2], [1, 1]),
        ("y1,y2,y3", {"times": [5, 7, 8]}, [5, 7, 8], [2, 1]),
        ("a,b,c", {"ch": ["A", "b", "c"]}, ["a", "b", "c"], [1, 1]),
        ("1-5,1-6,1-8", {"intervals": [1, 2]}, ["1-5", "1-6", "1-8"], [1, 2]),
    ],
)
def test_wide(read, header, options, times, intervals):
    data = read(f"A title\n{header},male,m1,m2\n1,.,0,1,7,8\n0,1,TRUE,0,6,9\n", **options)
    assert rows(data) == [["1.0", 1, 1, 7, 8], ["011", 1, 0, 6, 9]]
    assert (data.times, data.intervals) == (times, intervals)


def test_wide_from_last_to_first(read):
    assert rows(read("y3,y2,y1\n0,1,1\n")) == [["110", 1]]


def test_events(read):
    text = "Ring No;Date;Sex;Dead\n007;13/05/2001;M;\n007;1/6/2003;;yes\n8;1/6/2002;F;no\n"
    data = read(text, id="ring no", time="date", period="year", lost="dead")
    assert rows(data) == [["101", -1, "007", "M"], ["010", 1, "8", "F"]]
    assert data._captures.covariates.place(1) == "line 4 of a.csv"


def test_marray_and_counts(read):
    data = read("Site,Release,Released,X2,X3\n1,1,10,4,1\n1,2,6,,2\n2,1,5,2,0\n")
    assert rows(data) == [["1", 1, 10, 4, 1], ["1", 2, 6, 0, 2], ["2", 1, 5, 2, 0]]
    counts = "Time,Marked,Recaptured,Last seen,dose\n1,5,0,2,3\n2,0,3,3,3\n"
    assert rows(read(counts)) == [["3", 1, 5, 0, 2], ["3", 2, 0, 3, 3]]
    assert values(read(counts, covariates=["dose"]), "dose") == [3, 3]


def test_occasions_file(read, tmp_path):
    path = tmp_path / "effort.csv"
    text = "Effort\nTime;SITE;days;rain\n2;Lac;1,5;1\n2;Forêt;3;much\n3;Lac;2;2\n"
    path.write_bytes(text.encode("utf-16"))
    data = read(CLEAN, occasions=path)
    assert list(data._captures.covariates.variable("days").values[2:4]) == [3, 1.5]
    with pytest.raises(DataError, match=r"effort.csv: .*'much' at line 4"):
        data._captures.covariates.variable("rain")
    with pytest.raises(DataError, match=r"effort.csv: .*'much' at line 4"):
        read_frame(path)
    path.write_text("year,days\n1,2.5\n")
    assert read_frame(path).to_dict() == {"year": {2: 1}, "days": {2: 2.5}}
    assert read(CLEAN, occasions=path)._captures.covariates.variable("days").values[0] == 2.5
    path.write_text("visit,days\n1,2.5\n")
    with pytest.raises(DataError, match=r"effort.csv: .*needs a column 'time'"):
        read(CLEAN, occasions=path)


def test_long_files_keep_their_lines_and_limits(read, monkeypatch):
    text = "ch,ring\n" + "".join(f"{i % 7 + 1:03b},r{i}\n" for i in range(110_000))
    frame = read(text).to_frame()
    assert frame.iloc[-1].tolist() == [f"{109_999 % 7 + 1:03b}", 1, "r109999"]
    with pytest.raises(DataError, match="line 110002"):
        read(text + "012,a\n")
    monkeypatch.setattr(grid, "MAX_ROWS", 1)
    with pytest.raises(DataError, match="over 1 rows"):
        read(CLEAN)
    monkeypatch.setattr(grid, "MAX_BYTES", 10)
    with pytest.raises(DataError, match="over 10 bytes"):
        read(CLEAN)


def test_excel(workbook):
    table = [["Birds"], [], ["ch", "freq", "site", "mass"], *ROWS]
    assert rows(smcjs.read(workbook(birds=table))) == ROWS
    path = workbook(birds=table, occasions=[["time", "rain"], [1, 1.234]])
    with pytest.raises(DataError, match="sheet= with one of 'birds', 'occasions'"):
        smcjs.read(path)
    data = smcjs.read(path, sheet="Birds", occasions=path)
    assert data._captures.covariates.variable("rain").values[0] == 1.234
    with pytest.raises(DataError, match="decimal= does not apply"):
        smcjs.read(path, sheet="birds", decimal=",")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="not a readable Excel workbook"):
        smcjs.read(path)


def test_excel_histories_that_became_numbers(workbook):
    table = [["ch"], [1100], [11]]
    assert rows(smcjs.read(workbook("0000", birds=table))) == [["1100", 1], ["0011", 1]]
    with pytest.raises(DataError, match=r"line 3 .*leading zeros"):
        smcjs.read(workbook(birds=table))
    with pytest.raises(DataError, match="line 2 has been turned into a number"):
        smcjs.read(workbook(birds=[["ch"], [1.1e17], [1.01e17]]))


def test_excel_numbers_beside_text(workbook):
    table = [["ch", "freq", "x", "y"], ["011", 2, "2,5", 1.234]]
    assert rows(smcjs.read(workbook(birds=table))) == [["011", 2, 2.5, 1.234]]
    with pytest.raises(DataError, match=r"'1.500' at line 3.*Store it as a number"):
        smcjs.read(workbook(birds=[*table, ["110", "1.500", 1, 1]]))


def test_excel_dates(workbook):
    days = [datetime.datetime(2001, 2, 1, 9), datetime.date(2001, 5, 1)]
    path = workbook(birds=[["id", "day"], *([5, day] for day in days)])
    data = smcjs.read(path, id="id", time="day", period="month")
    assert (data.times, data.intervals) == (["2001-02", "2001-05"], [3])


@pytest.mark.parametrize("name", ["dipper", "lizard", "roe_deer", "gull", "starling"])
def test_tables_survive_a_csv(read, name):
    data = getattr(smcjs.datasets, f"load_{name}")()
    pd.testing.assert_frame_equal(read(data.to_frame().to_csv()).summary(), data.summary())
