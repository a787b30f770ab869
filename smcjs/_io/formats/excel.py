"""Reading the cells of an Excel workbook as text."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from smcjs._errors import DataError, import_extra
from smcjs._io.grid import MAX_BYTES, Row
from smcjs._io.table import Sheet, sheet_of

_SAVE = "Save the data as .xlsx or CSV."


def is_workbook(raw: bytes) -> bool:
    """Tell a workbook by its first bytes, since file names mislead."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"This is an old (.xls) or password-protected workbook. {_SAVE}")
    return raw.startswith(b"PK\x03\x04")


def sheets(raw: bytes) -> list[Sheet]:
    """Give the sheets that hold anything."""
    openpyxl = import_extra("openpyxl", "excel")
    with _readable():
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise DataError(f"The workbook unpacks to over {MAX_BYTES:,} bytes, the limit.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    filled = [sheet for sheet in book.worksheets if next(_rows(sheet), None)]
    if not filled:
        raise DataError("The workbook is empty.")
    return [sheet_of(sheet.title, _rows(sheet), None) for sheet in filled]


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise DataError(f"This is not a readable Excel workbook ({error}). {_SAVE}") from error


def _rows(sheet: Any) -> Iterator[Row]:
    with _readable():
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
