"""Tables of totals: m-arrays, and counts by occasion."""

import re
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

from smcjs._data import assemble
from smcjs._data.tables import RELEASE_NAMES
from smcjs._data.timeline import as_label
from smcjs._errors import DataError
from smcjs._io.layouts.columns import typed
from smcjs._io.layouts.layout import Layout
from smcjs._io.options import Options
from smcjs._io.table import Table, key

MARRAY = ("release", "released")
_NEVER = {"never", "neverseen", "neverseenagain", "neverrecaptured", "notseenagain"}
COUNTS = ("time", "marked", "recaptured", "last_seen")


def is_marray(keys: set[str]) -> bool:
    """Tell whether the keys of a header are those of an m-array."""
    later = [name for name in keys if re.fullmatch(r"x?[0-9.]+", name)]
    return set(MARRAY) <= keys or bool(keys & _NEVER and (later or "release" in keys))


def _with_standard_names(table: Table, names: Iterable[str]) -> Table:
    table.require(table.frame.columns)
    standard = {key(name): name for name in [*names, "cohort", "newly_marked"]}
    if "never" in standard:
        standard |= dict.fromkeys(_NEVER, "never")
    return table.renamed({name: standard.get(key(name), name) for name in table.frame})


def _with_release(table: Table) -> Table:
    """Find the occasions of release, which R writes as the names of the rows."""
    first = table.frame.columns[0]
    if "release" in table.frame.columns:
        return table
    if first == "(column 1)" or first.lower() in RELEASE_NAMES:
        return table.renamed({first: "release"})
    if table.row_names is None:
        raise DataError(
            "The m-array does not say when each row was released. Give it a column 'release'."
        )
    return replace(table, frame=table.frame.assign(release=table.row_names))


def of_marray(table: Table, options: Options) -> Layout:
    """Lay out an m-array."""
    options.allow("an m-array", "groups", "covariates")
    # R puts an X before a column name that starts with a digit.
    table = table.renamed({name: re.sub(r"^X(?=[0-9.]+$)", "", name) for name in table.frame})
    table = _with_release(_with_standard_names(table, [*MARRAY, "never"]))
    frame = table.frame
    times = set(map(as_label, options.times or []))
    cells = [c for c in frame if isinstance(as_label(c), Real) or as_label(c) in times]
    numbers = [*cells, *frame.columns.intersection(["released", "never", "newly_marked"])]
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
