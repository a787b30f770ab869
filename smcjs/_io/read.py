"""Reading capture data from a file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from smcjs._data.capture_data import CaptureData
from smcjs._data.dates import Period
from smcjs._data.timeline import as_list
from smcjs._errors import DataError, listing
from smcjs._io.build import build
from smcjs._io.formats.files import PathLike, naming, sheets_in
from smcjs._io.layouts.detect import is_header, layout_of
from smcjs._io.options import Options
from smcjs._io.table import Sheet, Table, key
from smcjs._io.values import convert


def read(
    path: PathLike,
    *,
    ch: str | Sequence[str] | None = None,
    freq: str | None = "freq",
    id: str | None = None,
    time: str | None = None,
    lost: str | None = None,
    period: Period | None = None,
    dayfirst: bool | None = None,
    groups: int | Mapping[str, Sequence[Any]] | Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    times: Iterable[Any] | None = None,
    intervals: float | Iterable[float] | None = None,
    occasions: pd.DataFrame | PathLike | None = None,
    initial_age: float | str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> CaptureData:
    """Read capture data from a MARK, RELEASE, E-SURGE, text, CSV or Excel file.

    The content shows the format. A table may hold a column of histories, a 0/1 column for each
    occasion, one row for each capture, an m-array, or counts by occasion.

    Parameters
    ----------
    path : str or path-like
        The file.
    ch : str or list of str, optional
        The column of histories, or the 0/1 columns from first to last. By default a column
        called ``ch`` or ``history``, or else columns such as ``y1981``, ``y1982``, ...
    freq : str or None
        The column that counts animals. None says that each row is one animal.
    id, time : str, optional
        With one row for each capture: the columns of the animal, and of the occasion or date.
    lost, period, dayfirst
        With one row for each capture: as in `CaptureData.from_events`.
    groups : dict, int or list of str, optional
        In a file without a header, the count columns: ``{"sex": ["M", "F"]}``, or their number,
        which makes the factor ``group``. Several factors cross, the first changing fastest.
        In a table with a header, the columns that are factors although they hold numbers.
    covariates : list of str, optional
        In a file without a header, names for the columns after the counts. In a table with a
        header, the columns that must be read as numbers.
    times, intervals, initial_age
        As in `CaptureData.from_histories`.
    occasions : DataFrame, str or path-like, optional
        Covariates by occasion, or a file of them: ``time``, any group columns, the covariates.
    sheet : str, optional
        The sheet of a workbook; needed if several hold data.
    encoding : str, optional
        The code page of text that is neither Unicode nor Western European.
    decimal : {".", ","}, optional
        The decimal mark; needed only if a number such as 1,234 leaves it open.

    Returns
    -------
    CaptureData

    Raises
    ------
    DataError
        If the file is faulty or ambiguous, or an option does not apply to it. The message gives
        the line, and the option that settles the matter.
    """
    if isinstance(path, pd.DataFrame):
        raise TypeError("read takes a path. For a frame, use CaptureData.from_histories.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ','; got {decimal!r:.40}.")
    doubts: dict[str, str] = {}
    text_occasions = False
    if isinstance(occasions, str | os.PathLike):
        table, doubts = _read_occasions(occasions, time, encoding, decimal)
        occasions, text_occasions = table.frame, table.separator is not None
    elif occasions is not None and not isinstance(occasions, pd.DataFrame):
        raise TypeError(f"occasions must be a DataFrame or a path; got {type(occasions).__name__}.")
    if covariates is not None:
        covariates = [covariates] if isinstance(covariates, str) else list(map(str, covariates))
    options = Options(
        source=Path(path).name,
        ch=ch if ch is None or isinstance(ch, str | int) else list(ch),
        freq=freq,
        id=id,
        time=time,
        lost=lost,
        period=period,
        dayfirst=dayfirst,
        groups=groups,
        covariates=covariates,
        times=None if times is None else as_list(times),
        intervals=intervals,
        occasions=occasions,
        initial_age=initial_age,
        decimal=decimal,
    )
    with naming(path):
        sheets = sheets_in(path, encoding)
        if sheets[0].name is None and sheet is not None:
            raise DataError("sheet= applies only to an Excel workbook. Leave it out.")
        for name, value in (("encoding", encoding), ("decimal", decimal)):
            if sheets[0].name is not None and value is not None and not text_occasions:
                raise DataError(f"{name}= does not apply to an Excel workbook. Leave it out.")
        table = _choose(sheets, sheet).read(lambda keys: is_header(keys, options))
        return build(layout_of(table, options), doubts)


def read_frame(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read any table with a header, indexed by line. A doubtful number is an error."""
    with naming(path):
        table, doubts = _typed_table(path, set(), sheet, None, encoding, decimal)
        if doubts:
            raise DataError(next(iter(doubts.values())))
    return table.frame


def _read_occasions(
    path: PathLike, time: str | None, encoding: str | None, decimal: str | None
) -> tuple[Table, dict[str, str]]:
    """Read an occasions file, whose time column may also be named as in the captures."""
    wanted = ["time", *([] if time is None else [key(time)])]
    with naming(path):
        table, doubts = _typed_table(path, set(wanted), None, "occasions", encoding, decimal)
        found = [name for each in wanted for name in table.frame if key(name) == each]
        if not found:
            raise DataError(
                "The occasions file needs a column 'time' with the labels of the occasions. The "
                f"columns: {listing(table.frame.columns)}."
            )
        name = "time" if "time" in found else found[0]
        if "thousands" in (doubt := doubts.pop(name, "")):
            raise DataError(doubt)
    table = replace(table, frame=table.frame.rename(columns={name: "time"}))
    return table, {name: f"{Path(path).name}: {why}" for name, why in doubts.items()}


def _typed_table(
    path: PathLike,
    names: set[str],
    sheet: str | None,
    usual_sheet: str | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[Table, dict[str, str]]:
    sheets = sheets_in(path, encoding, captures=False)
    table = _choose(sheets, sheet, usual_sheet).read(lambda keys: bool(names & keys))
    if not table.headed:
        raise DataError(f"The table needs a row of column names above line {table.frame.index[0]}.")
    frame, doubts = convert(table.frame, decimal, table.separator)
    return replace(table, frame=frame), doubts


def _choose(sheets: list[Sheet], sheet: str | None, usual: str | None = None) -> Sheet:
    if len(sheets) == 1 and (sheet is None or sheets[0].name is None):
        return sheets[0]
    wanted = usual if sheet is None else sheet
    for each in sheets:
        if wanted is not None and str(each.name).strip().lower() == str(wanted).strip().lower():
            return each
    names = listing(repr(each.name) for each in sheets)
    if usual is not None:
        raise DataError(f"The workbook has the sheets {names}. Name the one to read {usual!r}.")
    cause = "Several sheets hold data" if sheet is None else f"No sheet {sheet!r} holds data"
    raise DataError(f"{cause}. Pass sheet= with one of {names}.")
