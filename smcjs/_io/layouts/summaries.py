"""Tables of totals: m-arrays, and counts by occasion."""

import re
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

from smcjs._data import assemble
from smcjs._data.timeline import as_label
from smcjs._errors import DataError
from smcjs._io.layouts.columns import typed
from smcjs._io.layouts.layout import Layout
from smcjs._io.options import Options
from smcjs._io.table import Table, key

MARRAY = ("release", "released")
COUNTS = ("time", "marked", "recaptured", "last_seen")


def _with_standard_names(table: Table, names: Iterable[str]) -> Table:
    standard = {key(name): name for name in [*names, "cohort", "newly_marked"]}
    frame = table.frame.rename(columns=lambda name: standard.get(key(name), name))
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}, letter case aside. Rename one.")
    return replace(table, frame=frame)


def of_marray(table: Table, options: Options) -> Layout:
    """Lay out an m-array."""
    options.allow("an m-array", "groups", "covariates")
    table = _with_standard_names(table, MARRAY)
    # R puts an X before a column name that starts with a digit.
    frame = table.frame.rename(columns=lambda name: re.sub(r"^X(?=[0-9.]+$)", "", name))
    table = _with_standard_names(replace(table, frame=frame), MARRAY)
    times = set(map(as_label, options.times or []))
    cells = [c for c in frame if isinstance(as_label(c), Real) or as_label(c) in times]
    numbers = ["released", *cells, *frame.columns.intersection(["newly_marked"])]
    frame, _ = typed(table, options, numbers=numbers, grouped=True)
    return Layout(assemble.marray, frame, options)


def of_counts(table: Table, options: Options) -> Layout:
    """Lay out counts by occasion."""
    options.allow("a table of counts", "groups", "covariates")
    table = _with_standard_names(table, [*COUNTS, "lost"])
    lost = list(table.frame.columns.intersection(["lost"]))
    frame, _ = typed(table, options, numbers=[*COUNTS[1:], *lost], grouped=True)
    if lost and frame["lost"].any():
        raise DataError(
            f"Counts cannot hold the losses on capture at line {frame['lost'].abs().idxmax()}. "
            "Use histories or an m-array."
        )
    return Layout(assemble.counts, frame.drop(columns=lost), options)
