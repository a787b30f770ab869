"""Giving the columns of a table with a header their types."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from smcjs._errors import DataError
from smcjs._io.options import Options
from smcjs._io.table import Table, find
from smcjs._io.values import convert

_AS_LABELS = " If the column holds labels, name it in groups=."


def as_names(names: Any) -> list[Any]:
    """Take one name or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def typed(
    table: Table,
    options: Options,
    labels: Iterable[str] = (),
    numbers: Iterable[str] = (),
    grouped: bool = False,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Type the columns. In a `grouped` table, those with no other role are factors."""
    if isinstance(options.groups, Mapping | int):
        raise DataError(
            "In a table with a header, groups= lists the columns that are factors although they "
            "hold numbers, such as groups=['site']."
        )
    frame = table.frame
    given = [] if options.groups is None else as_names(options.groups)
    labels = {*labels, *(find(frame, name, "groups") for name in given)}
    numbers = [*numbers, *(find(frame, name, "covariates") for name in options.covariates or [])]
    if isinstance(options.initial_age, str):
        numbers.append(find(frame, options.initial_age, "initial_age"))
    if both := labels.intersection(numbers):
        raise DataError(
            f"Column {min(both)!r} cannot be both labels and numbers. Check groups= and "
            "covariates=."
        )
    if grouped:
        labels |= set(frame.columns) - {*numbers, "release", "time", "cohort"}
    frame, doubts = convert(
        frame,
        options.decimal,
        table.separator,
        labels=labels,
        numbers=numbers,
        as_labels=_AS_LABELS,
    )
    for name in numbers:
        if name in doubts:
            raise DataError(doubts[name])
    return frame, doubts
