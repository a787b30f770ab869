"""Checking and parsing capture histories."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smcjs._data.columns import numbers, place
from smcjs._errors import DataError
from smcjs._numerics.arrays import Array

# A column with one of these names may well count animals, so it is never passed over unasked.
COUNT_NAMES = frozenset(
    {"n", "count", "counts", "freq", "freqs", "frequency", "number", "num", "nb", "eff", "effectif"}
    | {"n_animals", "n_ind", "n_individuals", "individuals", "animals", "total", "sample_size"}
)
_AS_TEXT = "Read the column as text, for example pd.read_csv(path, dtype=str), or use smcjs.read."
_FROM_ORIGINAL = (
    "A spreadsheet does that: format the column as text, then enter or import the histories again."
)
SPREADSHEET_NUMBER = re.compile(r"\d([.,]\d+)?[eE]\+\d+")


def parse_histories(frame: pd.DataFrame, ch: Any) -> tuple[Array, Array | None]:
    """Give (rows, occasions) arrays: caught, and not looked for (None without dots)."""
    symbols = _from_columns(frame, ch) if isinstance(ch, list) else _from_strings(frame, ch)
    unlooked = symbols == ord(".")
    return symbols == ord("1"), unlooked if unlooked.any() else None


def parse_frequencies(frame: pd.DataFrame, freq: Any, others: Sequence[Any]) -> Array:
    """Give each row's signed number of animals. `others` are the columns with no other role."""
    if freq is not None and freq in frame.columns:
        return numbers(frame, freq, signed=True)
    for name in others if freq is not None else ():
        if str(name).strip().lower() in COUNT_NAMES:
            raise DataError(
                f"Column {name!r} may be the number of animals with each history. If it is, pass "
                f"freq={name!r}; if each row is one animal, pass freq=None."
            )
    return np.ones(len(frame))


def _from_strings(frame: pd.DataFrame, ch: Any) -> Array:
    codes, distinct = pd.factorize(frame[ch])

    def where(code: Any) -> str:
        return place(frame, (codes == code).argmax())

    if codes.min() < 0:
        raise DataError(f"The history is missing at {where(-1)}. Fill it in or remove the row.")
    texts = distinct.tolist()
    as_text = _FROM_ORIGINAL if frame.index.name == "line" else _AS_TEXT
    if pd.api.types.infer_dtype(texts) != "string":
        at = next(i for i, text in enumerate(texts) if not isinstance(text, str))
        raise DataError(
            f"The history at {where(at)} is the number {texts[at]}, not text, so leading zeros "
            f"have been lost. {as_text}"
        )
    joined = "".join(texts)
    if joined.encode("ascii", "replace").translate(None, b"01."):
        texts = ["".join(text.split()) for text in texts]
        joined = "".join(texts)
    lengths = np.fromiter(map(len, texts), dtype=np.int64, count=len(texts))
    symbols = np.frombuffer(joined.encode("ascii", "replace"), dtype=np.uint8)
    bad = (symbols != ord("0")) & (symbols != ord("1")) & (symbols != ord("."))
    at = int(np.searchsorted(np.cumsum(lengths), bad.argmax(), side="right")) if bad.any() else 0
    if SPREADSHEET_NUMBER.fullmatch(texts[at]) or all(
        text.startswith("1") and text.endswith(".0") and text.count(".") == 1 for text in texts
    ):
        raise DataError(
            f"The history {texts[at]!r:.60} at {where(at)} has been turned into a number, so "
            f"captures or leading zeros may have been lost. {as_text}"
        )
    if bad.any():
        raise _bad_symbol(joined[bad.argmax()], f"The history {texts[at]!r:.60} at {where(at)}")
    if lengths.min() != lengths.max():
        stripped = not any(text.startswith("0") and len(text) > 1 for text in texts)
        usual = lengths.max() if stripped else np.bincount(lengths[codes]).argmax()
        at = int((lengths != usual).argmax())
        remedy = (
            f"None starts with 0, so leading zeros seem to have been lost. {as_text}"
            if stripped
            else "Every history needs one character for each occasion."
        )
        raise DataError(
            f"The histories differ in length: {texts[at]!r:.60} at {where(at)} has "
            f"{lengths[at]} occasions and others have {usual}. {remedy}"
        )
    return symbols.reshape(len(texts), lengths[0]).take(codes, axis=0)


def _from_columns(frame: pd.DataFrame, names: list[Any]) -> Array:
    symbols = np.empty((len(frame), len(names)), dtype=np.uint8)
    meaning = {"0": "0", "0.0": "0", "false": "0", "1": "1", "1.0": "1", "true": "1", ".": "."}
    for j, name in enumerate(names):
        codes, distinct = pd.factorize(frame[name])
        if codes.min() < 0:
            raise DataError(
                f"Column {name!r} is missing at {place(frame, codes.argmin())}. Write 0 for not "
                "caught, or '.' for not looked for."
            )
        texts = [str(value).strip().lower() for value in distinct]
        for code, text in enumerate(texts):
            if text not in meaning:
                where = place(frame, (codes == code).argmax())
                raise _bad_symbol(str(distinct[code]), f"Column {name!r} at {where}")
        symbols[:, j] = np.array([ord(meaning[text]) for text in texts])[codes]
    return symbols


def _bad_symbol(symbol: str, where: str) -> DataError:
    remedy = "Use 1 for caught, 0 for not caught and '.' for not looked for."
    if len(symbol) == 1 and symbol.isalnum():
        remedy = (
            "That looks like a multistate code, and smcjs fits single-state models only. "
            f"To ignore the states, recode each as 1. {remedy}"
        )
    return DataError(f"{where} holds {symbol!r:.40}. {remedy}")
