"""Opening a file, and telling its format from its content."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from smcjs._errors import DataError
from smcjs._io import grid
from smcjs._io.formats import excel, headed, mark
from smcjs._io.formats.text import decode
from smcjs._io.table import Sheet, sheet_of

PathLike = str | os.PathLike[str]


def sheets_in(path: PathLike, encoding: str | None, *, captures: bool = True) -> list[Sheet]:
    """Give a file's tables. Only a file of `captures` can be MARK's or E-SURGE's."""
    raw = _load(path)
    if excel.is_workbook(raw):
        return excel.sheets(raw)
    text = decode(raw, encoding)
    del raw
    if captures and mark.is_mark(text, Path(path).suffix.lower()):
        return [Sheet(None, lambda _: mark.read_mark(text))]
    if captures and headed.is_headed(text):
        return [Sheet(None, lambda _: headed.read_headed(text))]
    separator, text = grid.find_separator(text)
    return [sheet_of(None, grid.split(text, separator), separator)]


def _load(path: PathLike) -> bytes:
    with open(os.path.expanduser(path), "rb") as file:
        if os.fstat(file.fileno()).st_size <= grid.MAX_BYTES:
            raw = bytearray()
            while len(raw) <= grid.MAX_BYTES and (block := file.read(1 << 24)):
                raw += block  # a pipe has no size to check beforehand
            if len(raw) <= grid.MAX_BYTES:
                return bytes(raw)
    raise DataError(
        f"The file is over {grid.MAX_BYTES:,} bytes, the limit. Merge identical animals into rows "
        "with a count, or remove columns."
    )


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before every DataError."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{Path(path).name}: {error}") from error.__cause__
