"""Reading the cells of an Excel workbook as text."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from smcjs._errors import DataError, import_extra, listing
from smcjs._io.grid import MAX_BYTES, Row

_SAVE = "Save the data as .xlsx or CSV."


def is_workbook(raw: bytes) -> bool:
    """Tell a workbook by its first bytes, since file names mislead."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"This is an old (.xls) or password-protected workbook. {_SAVE}")
    return raw.startswith(b"PK\x03\x04")


def read_rows(raw: bytes, sheet: str | None, usual: str | None = None) -> Iterator[Row]:
    """Give the rows that hold anything. Of several sheets, take the one named `usual`."""
    openpyxl = import_extra("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise DataError(f"The workbook unpacks to over {MAX_BYTES:,} bytes, the limit.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        yield from _rows(_choose(book.worksheets, sheet, usual))
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise DataError(f"This is not a readable Excel workbook ({error}). {_SAVE}") from error


def _choose(sheets: list[Any], sheet: str | None, usual: str | None) -> Any:
    filled = [each for each in sheets if next(_rows(each), None)]
    if not filled:
        raise DataError("The workbook is empty.")
    if sheet is None and len(filled) == 1:
        return filled[0]
    wanted = usual if sheet is None else sheet
    for each in filled:
        if wanted is not None and each.title.strip().lower() == str(wanted).strip().lower():
            return each
    names = listing(repr(each.title) for each in filled)
    if usual is not None:
        raise DataError(f"The workbook has the sheets {names}. Name the one to read {usual!r}.")
    cause = "Several sheets hold data" if sheet is None else f"No sheet {sheet!r} holds data"
    raise DataError(f"{cause}. Pass sheet= with one of {names}.")


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would hide rows
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return unicodedata.normalize("NFC", str(value)).strip()
    if abs(value) >= 1e15:  # Excel keeps 15 digits, so a longer history or id is damaged
        return f"{value:.14E}"
    if value != int(value):
        # A fourth decimal keeps 1.234 from looking like a thousand and more.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
