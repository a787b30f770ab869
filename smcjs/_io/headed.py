"""The headed format of E-SURGE and U-CARE."""

import re
from itertools import chain

import numpy as np
import pandas as pd

from smcjs._data.capture_data import CaptureData
from smcjs._data.columns import place
from smcjs._errors import DataError
from smcjs._io import positional
from smcjs._io.grid import cells_of, gather, split
from smcjs._io.options import Options

_HEADING = re.compile(r"(H|S|RC|\$?COV):(.*)", re.I)
_HEADER = re.compile(r'^[ \t]*"?H:', re.I | re.M)


def is_headed(text: str) -> bool:
    """Tell whether one of the first lines starts with H:."""
    return bool(_HEADER.search(text, 0, 2000))


def read_headed(text: str, options: Options) -> CaptureData:
    """Read H: (history), S: (count), RC: (lost on capture), $COV: (factor) and COV: (number)."""
    start = _HEADER.search(text)
    assert start is not None
    text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :]
    heading = text.lstrip().partition("\n")[0]
    separator = next((mark for mark in ";,\t" if mark in heading), " ")
    if separator == "\t" and not re.search(r"\w \w", heading.replace(":", "")):
        separator = " "
    rows = split(text, separator)
    line, header = next(rows)
    first = next(rows, None)
    if first is None:
        raise DataError(f"There are no data below the header at line {line}.")
    headings = []
    for cell in filter(None, map(str.strip, header)):
        if not (match := _HEADING.fullmatch(cell)):
            raise DataError(
                f"The heading {cell!r:.40} at line {line} must start with H:, S:, RC:, "
                "COV: or $COV:."
            )
        headings.append((match[1].upper(), match[2].strip()))
    if [kind for kind, _ in headings].count("H") == 1:  # one H: may stand for all the occasions
        spare = len(first[1]) - len(header)
        if spare > 0 and all(len(cell) == 1 for cell in first[1][: spare + 1]):
            headings = [("H", "")] * spare + headings
    width = len(headings)
    frame = gather(chain([first], rows), width, width, "Every column needs a heading and a value.")

    def columns(*kinds: str) -> list[int]:
        return [j for j, (kind, _) in enumerate(headings) if kind in kinds]

    sizes, covariates = columns("S"), columns("COV", "$COV")
    options.allow("an E-SURGE headed file", *(["groups"] if len(sizes) > 1 else []))
    labels = [headings[j][1] or str(g) for g, j in enumerate(sizes, 1)]
    if len(sizes) > 1:
        groups = positional.group_labels(
            {"group": labels} if options.groups is None else options.groups
        )
        if len(groups) != len(sizes):
            raise DataError(f"groups= must describe the {len(sizes)} S: columns at line {line}.")
    else:
        groups = pd.DataFrame(index=range(len(sizes)))
    names = {j: headings[j][1] or f"cov{i}" for i, j in enumerate(covariates, 1)}
    lost = np.zeros(len(frame), dtype=bool)
    for j in columns("RC"):
        codes, texts = cells_of(frame[j])
        if (bad := ~np.isin(texts, ["0", "1", "-1"])[codes]).any():
            raise DataError(
                f"RC: is {texts[codes[bad.argmax()]]!r:.40} at {place(frame, bad.argmax())}. Write "
                "-1 or 1 for animals removed at their last capture, and 0 for the others."
            )
        lost |= (np.array(texts) != "0")[codes]
    return positional.build(
        frame[[*columns("H"), *sizes, *covariates]],
        groups,
        list(names.values()),
        options,
        k=len(columns("H")),
        separator=separator,
        factors=[names[j] for j in columns("$COV")],
        lost=lost,
    )
