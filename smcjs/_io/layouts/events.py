"""Tables with one row a capture."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from smcjs._data import assemble
from smcjs._data.frames import stacked
from smcjs._data.timeline import one_or_more
from smcjs._errors import DataError, listing
from smcjs._io.formats.files import naming
from smcjs._io.grid import cells_of
from smcjs._io.layouts.columns import typed
from smcjs._io.layouts.layout import Layout
from smcjs._io.options import Options
from smcjs._io.table import Table, find, key
from smcjs._io.values import MISSING, factor

_PASSED_ON = ("period", "dayfirst", "unmarked", "per_animal")


def of_events(tables: Mapping[str, Table], options: Options) -> Layout:
    """Lay out one table with a row for each capture, or several as one."""
    own = ("id", "time", "lost", "groups", "covariates", "na_values", "animals")
    options.allow("a table with one row a capture", *own, *_PASSED_ON)
    first = next(iter(tables.values()))
    if options.id is None or options.time is None:
        raise DataError(
            "A table with one row a capture needs both id= and time=. The columns: "
            f"{listing(map(repr, first.frame.columns), 40)}."
        )
    if len(tables) == 1:
        frame, doubts = _typed(first, options)
    else:
        frame, doubts = _together(tables, options)
    roles: dict[str, Any] = {name: getattr(options, name) for name in _PASSED_ON}
    roles["id"] = find(frame, options.id, "id")
    roles["time"] = [find(frame, name, "time") for name in one_or_more(options.time)]
    if options.lost is not None:
        roles["lost"] = find(frame, options.lost, "lost")
    if isinstance(options.per_animal, Mapping):
        rules = options.per_animal.items()
        roles["per_animal"] = {find(frame, name, "per_animal"): rule for name, rule in rules}
        for name in doubts.keys() & roles["per_animal"]:
            raise DataError(doubts[name])
    return Layout(assemble.events, frame, options, roles, doubts)


def _together(tables: Mapping[str, Table], options: Options) -> tuple[pd.DataFrame, dict[str, str]]:
    """Type each table by itself, since each file has its own decimal mark."""
    frames: dict[str, pd.DataFrame] = {}
    doubts: dict[str, str] = {}
    for label, table in tables.items():
        with naming(label):
            earlier = [name for frame in frames.values() for name in frame]
            frames[label], own = _typed(table.spelt_as(earlier), options)
        doubts |= {name: f"{label}: {why}" for name, why in own.items()}
    return stacked(frames), doubts


def _typed(table: Table, options: Options) -> tuple[pd.DataFrame, dict[str, str]]:
    id = find(table.frame, options.id, "id")
    time = [find(table.frame, name, "time") for name in one_or_more(options.time)]
    has_lost = options.lost is not None and key(options.lost) in map(key, table.frame.columns)
    lost = [find(table.frame, options.lost, "lost")] if has_lost else []
    roles = [id, *time, *lost]
    table.require(roles)
    table = table.without_side_rows(roles)
    dated = options.period is not None
    frame, doubts = typed(table, options, labels=roles if dated else [id, *lost], roles=roles)
    if "thousands" in (doubt := doubts.pop(time[0], "")):
        raise DataError(doubt)
    if options.unmarked is not None:  # an id such as NA is missing unless it is named
        gaps = MISSING.difference(map(str, options.unmarked)) | {""}
        codes, texts = cells_of(table.frame[id])
        frame[id] = factor(codes, [None if text in gaps else text for text in texts])
    return frame, doubts
