"""Tables with a 0/1 column for each occasion: finding those columns, and their labels."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from smcjs._data.dates import looks_like_date
from smcjs._data.timeline import as_label
from smcjs._errors import DataError, listing
from smcjs._io.grid import cells_of
from smcjs._io.options import Options
from smcjs._io.table import BINARY, key
from smcjs._io.values import MISSING

_DIGITS = re.compile(r"[0-9]+")


def find_occasions(frame: pd.DataFrame) -> list[str]:
    """Give the columns that are named alike but for a number, and hold mostly 0 and 1."""
    families: dict[str, list[str]] = {}
    for name in frame.columns:
        if _DIGITS.search(name):
            families.setdefault(_shape(name), []).append(name)
    binary = [names for names in families.values() if _mostly_binary(frame, names)]
    if not any(len(names) > 1 for names in binary):
        return []
    if len(binary) > 1:
        raise DataError(
            f"Several sets of 0/1 columns could be the occasions: "
            f"{'; '.join(listing(names, 3) for names in binary[:5])}. List the right ones with ch=."
        )
    for name in frame.columns:
        texts = cells_of(frame[name])[1]
        if len(texts) > 1 and all(len(text) > 2 and not text.strip("01") for text in texts):
            raise DataError(
                f"The captures may be in the column {name!r}, or in {listing(binary[0], 3)}. Say "
                "which with ch=."
            )
    return binary[0]


def label_occasions(names: list[str], options: Options) -> tuple[list[str], Options]:
    """Give the columns from first to last, and take `times` from their names if not given."""
    runs = [_DIGITS.findall(name) for name in names]
    numbered = len(set(map(_shape, names))) == 1 and len(runs[0]) == 1 and len(runs[0][0]) < 16
    if numbered:
        labels = [int(run[0][:20]) for run in runs]
        if options.ch is None and all(a > b for a, b in pairwise(labels)):
            names, labels = names[::-1], labels[::-1]
        if not all(a < b for a, b in pairwise(labels)):
            if options.times is None or options.ch is None:
                raise DataError(
                    f"The numbers in the columns {listing(names, 12)} do not increase. List the "
                    "columns from first to last with ch=, and label them with times=."
                )
        elif options.times is None and not looks_like_date(labels[0]):
            options = replace(options, times=labels)
    if options.times is not None:
        return names, options
    if any(runs) and options.intervals is None:
        raise DataError(
            f"The columns {listing(names, 4)} do not say how far apart the occasions are, or in "
            "what unit. Give intervals=, or numbers as times=."
        )
    return names, replace(options, times=[as_label(name) for name in names])


def _shape(name: str) -> str:
    return _DIGITS.sub("#", key(name))


def _mostly_binary(frame: pd.DataFrame, names: list[str]) -> bool:
    binary = other = 0
    for name in names:
        codes, texts = cells_of(frame[name])
        for text, count in zip(texts, np.bincount(codes).tolist(), strict=True):
            if text.lower() in BINARY:
                binary += count
            elif text not in MISSING:
                other += count
    return binary > other
