"""Finding the header and the body of a table among a file's rows."""

import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import pandas as pd

from smcjs._errors import DataError, listing
from smcjs._io.grid import SAMPLE, Row, cells_of, gather

BINARY = frozenset({"0", "1", ".", "0.0", "1.0", "true", "false"})
_TOTALS = {"total", "totals", "sum", "grandtotal"}
_ROW_NUMBERS = {"", "X", "...1", "Unnamed: 0"}
_UNEVEN = "Look for a separator too many or too few, such as a decimal comma without quotes."


IsHeader = Callable[[set[str]], bool]  # knows a header by the keys of its cells


@dataclass(frozen=True)
class Table:
    """A frame of text, as `grid.gather` makes it."""

    frame: pd.DataFrame
    separator: str | None  # None if the file stores numbers as numbers
    headed: bool
    stated: Any = None  # what the format itself says of the columns, as MARK's PROC lines do


class Sheet(NamedTuple):
    """One of a file's tables, not yet read."""

    name: str | None  # None in a format that holds one table only
    read: Callable[[IsHeader], Table]


def key(name: Any) -> str:
    """Give a column's name without letter case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFC", str(name))).casefold()


def find(frame: pd.DataFrame, name: Any, option: str) -> str:
    """Give the column that the user means by `name`."""
    found = [column for column in frame.columns if column == name]
    found = found or [column for column in frame.columns if key(column) == key(name)]
    if len(found) != 1:
        raise DataError(
            f"{'Several columns match' if found else 'There is no column'} {name!r}. Set {option}= "
            f"to one of {listing(map(repr, found or frame.columns), 40)}."
        )
    return found[0]


def sheet_of(name: str | None, rows: Iterator[Row], separator: str | None) -> Sheet:
    """Make a sheet of rows, among which a header is yet to be found."""
    return Sheet(name, partial(read_table, rows, separator))


def read_table(rows: Iterator[Row], separator: str | None, is_header: IsHeader) -> Table:
    """Skip any title, and name the columns."""
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, SAMPLE)]
    if not head:
        raise DataError("The file is empty.")
    at, headed = _first_row(head, is_header)
    names = head[at][1]
    body = head[at + headed :]
    if not body:
        raise DataError(f"There are no data below the header at line {head[at][0]}.")
    if headed and separator and _has_row_names(names, body):
        names = ["", *names]
    needed = max(i for i, name in enumerate(names, 1) if name)
    width = len(names) if separator else max(len(cells) for _, cells in head[at:])
    frame = gather(chain(body, rows), width, needed if separator else 0, _UNEVEN)
    last = next(cell for cell in frame.iloc[-1] if cell)
    if key(last).rstrip(":") in _TOTALS:
        raise DataError(f"The row at line {frame.index[-1]} holds totals, not data. Remove it.")
    names = [" ".join(name.split()) for name in names] + [""] * (width - len(names))
    kept = [j for j in frame if (headed and names[j]) or cells_of(frame[j])[1] != [""]]
    if not headed:
        return Table(frame[kept], separator, False)
    if names[0] in _ROW_NUMBERS and _are_row_numbers(frame[0].iloc[:SAMPLE]):
        kept = kept[1:]
    frame = frame[kept].set_axis([names[j] or f"(column {j + 1})" for j in kept], axis=1)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(
            f"Two columns are called {twice!r} in the header at line {head[at][0]}. Rename one."
        )
    return Table(frame, separator, True)


def resembles_history(text: str) -> bool:
    """Tell whether a word may be a history, perhaps mistyped or with states."""
    body = text.replace(".", "0")
    return body.isalnum() and 2 * (body.count("0") + body.count("1")) >= len(body)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    binary = [cell for cell in filled if cell.lower() in BINARY]
    if len(binary) > len(set(binary)) or len(binary) == len(filled):
        return True
    first = filled[0]
    if len(first) > 1 and not first.strip("01. "):
        labels = [int(cell) for cell in filled[:3] if len(cell) == 2 and cell.isdecimal()]
        return len(labels) < 3 or labels != list(range(labels[0], labels[0] + 3))  # 10, 11, 12
    return len(filled) == 1 and resembles_history(first) and (first[0].isdigit() or first.isupper())


def _first_row(head: list[Row], is_header: IsHeader) -> tuple[int, bool]:
    """Give the position of the header, or else of the first data, and tell which it is."""
    usual = statistics.median_high(sum(map(bool, cells)) for _, cells in head)
    likely = None
    for at, (_, cells) in enumerate(head):
        filled = [cell for cell in cells if cell]
        if is_header({key(cell) for cell in filled}) and 2 * len(filled) >= usual:
            return at, True
        if _is_data(cells):
            if likely is not None:
                return likely, True
            # A word as long as the histories may be one of them, written in states.
            above = head[at - 1][1][0] if at else ""
            coded = len(above) == len(cells[0]) and (above.isdigit() or above.isupper())
            return at - coded, False
        if likely is None and usual > 1 and len(filled) >= max(2, usual - 1):
            likely = at
    return likely or 0, True


def _are_row_numbers(cells: Iterable[str]) -> bool:
    texts = list(cells)
    if not all(re.fullmatch(r"0|[1-9][0-9]{0,8}", text) for text in texts):
        return False
    return all(int(a) < int(b) for a, b in pairwise(texts))


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """Recognise R's write.table, whose header has no cell above the row numbers."""
    return (
        all(len(cells) == len(names) + 1 for _, cells in body)
        and any(cells[-1] for _, cells in body)
        and _are_row_numbers(cells[0] for _, cells in body)
        and (body[0][1][0] == "1" or any(cells[0].strip("01") for _, cells in body))
    )
