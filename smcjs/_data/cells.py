"""What a cell says of one animal on one occasion.

Histories, wide tables and events all become an (animals, occasions) array of these symbols, and
`records_of` alone turns that into records. A further kind of cell, such as a state or a dead
recovery, is a symbol here, a reading in `Codes`, and a part of the records.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from smcjs._data.records import Records
from smcjs._data.spelling import visible
from smcjs._errors import DataError
from smcjs._numerics.arrays import Array

MISSED, CAUGHT, UNLOOKED = b"01."
GAP = ord("?")  # a cell with no value; none is left once the histories are parsed

GivenCodes: TypeAlias = str | Mapping[Any, Any] | None
_USUAL = {"0": MISSED, "1": CAUGHT, ".": UNLOOKED, "false": MISSED, "true": CAUGHT}
_ANSWERS = {"n": MISSED, "no": MISSED, "y": CAUGHT, "yes": CAUGHT}
_GAPS = ("", "na")
_EXAMPLE = "codes={'x': 1, '': 0}"


def word_of(cell: Any) -> str:
    """Give one spelling of a cell: 1.0 as "1", "Yes" as "yes", and no value as "na"."""
    if pd.isna(cell):
        return "na"
    return re.sub(r"^(\d+)[.,]0+$", r"\1", visible(str(cell)).strip().lower())


class Codes:
    """The meaning of cells: the usual ones, and those that the user gave as `codes`."""

    def __init__(self, codes: GivenCodes = None) -> None:
        self.counts = isinstance(codes, str) and codes == "counts"
        self.given: dict[str, int] = {}
        if codes is None or self.counts:
            return
        if not isinstance(codes, Mapping):
            raise DataError(f"Pass codes='counts' or a dict, as in {_EXAMPLE}; got {codes!r:.60}.")
        for cell, meaning in codes.items():
            symbol = _USUAL.get(word_of(meaning))
            if symbol is None:
                raise DataError(
                    f"codes= gives {cell!r:.40} the meaning {meaning!r:.40}. Use 1 for caught, 0 "
                    "for not caught and '.' for not looked for."
                )
            if self.given.setdefault(word_of(cell), symbol) != symbol:
                raise DataError(f"codes= gives {cell!r:.40} two meanings, letter case aside.")

    def symbol(self, word: str) -> int | None:
        """Give the symbol of a word from `word_of`, or None if it has no meaning."""
        if word in self.given:
            return self.given[word]
        if self.counts and word.isascii() and word.isdecimal():
            return CAUGHT if word.strip("0") else MISSED
        return GAP if word in _GAPS else _USUAL.get(word)

    def symbols(self, words: Collection[str]) -> dict[str, int | None]:
        """Give the symbols of all the words of a table.

        Y and N are yes and no only where there is no 0 or 1, beside which they may be states.
        """
        answers = {} if "0" in words or "1" in words else _ANSWERS
        return {word: self.symbol(word) or answers.get(word) for word in words}


def unknown_cell(cell: str, where: str) -> DataError:
    """Make the error for a cell that has no meaning."""
    usual = "Use 1 for caught, 0 for not caught and '.' for not looked for"
    states = "smcjs fits single-state models only"
    if cell.isascii() and cell.isdecimal():
        remedy = (
            "If the cells count sightings, pass codes='counts'. If it is a multistate code: "
            f"{states}, and codes={{{cell!r:.40}: 1}} ignores the state."
        )
    elif len(cell) == 1 and cell.isalnum():
        remedy = (
            f"That looks like a multistate code, and {states}. If it just means caught, or to "
            f"ignore the states, give each mark its meaning, as in codes={{{cell!r}: 1}}."
        )
    else:
        remedy = f"{usual}, or give other marks their meaning, as in {_EXAMPLE}."
    return DataError(f"{where} holds {cell!r:.40}. {remedy}")


def pooled(cells: Array, occasion: Array, k: int) -> Array:
    """Merge the columns that fall on one occasion, and leave out those whose occasion is -1."""
    merged = np.full((len(cells), k), MISSED, dtype=np.uint8)
    for t in np.unique(occasion[occasion >= 0]):
        visits = cells[:, occasion == t]
        merged[(visits == UNLOOKED).all(axis=1), t] = UNLOOKED
        merged[(visits == CAUGHT).any(axis=1), t] = CAUGHT
    return merged


def records_of(cells: Array, count: Array) -> tuple[Records, Array | None]:
    """Give a record for each row, and the dots if there are any. A negative count is a loss."""
    unlooked = cells == UNLOOKED
    records = Records.of_histories(cells == CAUGHT, np.abs(count), count < 0, np.arange(len(cells)))
    return records, unlooked if unlooked.any() else None
