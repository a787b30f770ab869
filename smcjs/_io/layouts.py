"""Tables with a header: telling which layout one has, and reading it."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smcjs._data.capture_data import CaptureData
from smcjs._data.histories import parse_histories
from smcjs._data.timeline import as_label
from smcjs._errors import DataError, listing
from smcjs._io import wide
from smcjs._io.grid import cells_of
from smcjs._io.options import Options
from smcjs._io.table import Table, find, key
from smcjs._io.values import MISSING, convert

_HISTORY = {"ch", "eh", "history", "histories", "capturehistory", "encounterhistory"}
_AS_LABELS = " If the column holds labels, name it in groups=."
_MARRAY = ("release", "released")
_COUNTS = ("time", "marked", "recaptured", "last_seen")
_COUNT_NAME = re.compile(
    r"(n|no|nb|nr|num|number|count|freq|frequency|#)([\W_].*)?|.*[\W_](count|freq)|s:"
    r"|birds|fish|qty|quantity|abundance|nombre|anzahl|cantidad|fr[eé]quence|frecuencia",
    re.I,
)


def is_header(keys: set[str], options: Options) -> bool:
    """Tell whether a row names the columns of one of the layouts."""
    if options.id is not None or options.time is not None:
        return {key(options.id), key(options.time)} <= keys
    if options.ch is not None:
        return set(map(key, _as_list(options.ch))) <= keys
    return bool(keys & _HISTORY) or any(set(map(key, n)) <= keys for n in (_MARRAY, _COUNTS))


def read_layout(table: Table, options: Options) -> CaptureData:
    """Read events, an m-array, counts, a history column or 0/1 columns."""
    keys = set(map(key, table.frame.columns))
    if options.id is not None or options.time is not None:
        return _events(table, options)
    if options.ch is None and any(name.startswith("h:") for name in keys):
        raise DataError(
            "The headings are E-SURGE's. Save the file as text, with the H: columns first."
        )
    if options.ch is None and not keys & _HISTORY:
        if set(map(key, _MARRAY)) <= keys:
            return _marray(table, options)
        if set(map(key, _COUNTS)) <= keys:
            return _counts(table, options)
    return _histories(table, options)


def _as_list(names: Any) -> list[Any]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _convert(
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
    given = [] if options.groups is None else _as_list(options.groups)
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


def _events(table: Table, options: Options) -> CaptureData:
    allowed = ("id", "time", "lost", "period", "dayfirst", "groups", "covariates")
    options.allow("a table with one row a capture", *allowed)
    if options.id is None or options.time is None:
        raise DataError(
            "A table with one row a capture needs both id= and time=. The columns: "
            f"{listing(map(repr, table.frame.columns), 40)}."
        )
    roles: dict[str, Any] = {
        role: find(table.frame, getattr(options, role), role)
        for role in ("id", "time", "lost")
        if getattr(options, role) is not None
    }
    time, dated = roles["time"], options.period is not None
    texts = [name for role, name in roles.items() if role != "time" or dated]
    frame, doubts = _convert(table, options, labels=texts)
    if "thousands" in (doubt := doubts.pop(time, "")):
        raise DataError(doubt)
    roles |= {"period": options.period, "dayfirst": options.dayfirst}
    return options.build(CaptureData.from_events, frame, doubts, **roles)


def _with_standard_names(table: Table, names: Iterable[str]) -> Table:
    standard = {key(name): name for name in [*names, "cohort", "newly_marked"]}
    frame = table.frame.rename(columns=lambda name: standard.get(key(name), name))
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}, letter case aside. Rename one.")
    return table._replace(frame=frame)


def _marray(table: Table, options: Options) -> CaptureData:
    options.allow("an m-array", "groups", "covariates")
    table = _with_standard_names(table, _MARRAY)
    # R puts an X before a column name that starts with a digit.
    frame = table.frame.rename(columns=lambda name: re.sub(r"^X(?=[0-9.]+$)", "", name))
    table = _with_standard_names(table._replace(frame=frame), _MARRAY)
    times = set(map(as_label, options.times or []))
    cells = [c for c in frame if isinstance(as_label(c), Real) or as_label(c) in times]
    numbers = ["released", *cells, *frame.columns.intersection(["newly_marked"])]
    frame, _ = _convert(table, options, numbers=numbers, grouped=True)
    return options.build(CaptureData.from_marray, frame, {})


def _counts(table: Table, options: Options) -> CaptureData:
    options.allow("a table of counts", "groups", "covariates")
    table = _with_standard_names(table, [*_COUNTS, "lost"])
    lost = list(table.frame.columns.intersection(["lost"]))
    frame, _ = _convert(table, options, numbers=[*_COUNTS[1:], *lost], grouped=True)
    if lost and frame["lost"].any():
        raise DataError(
            f"Counts cannot hold the losses on capture at line {frame['lost'].abs().idxmax()}. "
            "Use histories or an m-array."
        )
    return options.build(CaptureData.from_counts, frame.drop(columns=lost), {})


def _histories(table: Table, options: Options) -> CaptureData:
    frame = table.frame
    if options.ch is not None:
        history = [find(frame, name, "ch") for name in _as_list(options.ch)]
        if not history or len(set(history)) < len(history):
            raise DataError("ch= needs one column, or a list of different columns.")
    elif history := [name for name in frame if key(name) in _HISTORY]:
        history = [name for name in history if key(name) == "ch"] or history
        if len(history) > 1:
            raise DataError(f"Say with ch= which column holds the histories: {listing(history)}.")
    elif not (history := wide.find_occasions(frame)):
        raise DataError(
            f"The columns above line {frame.index[0]} ({listing(map(repr, frame.columns), 30)}) do "
            "not show where the captures are. Pass ch= for a column of histories or a list of 0/1 "
            "columns, or id= and time= for one row a capture. An m-array needs the columns "
            "release and released; counts need time, marked, recaptured and last_seen."
        )
    options.allow("a table of histories", "ch", "freq", "groups", "covariates")
    freq = options.freq
    if freq is not None and (freq != "freq" or "freq" in map(key, frame.columns)):
        freq = find(frame, freq, "freq")
    counted = freq in frame.columns
    if counted and freq in history:
        raise DataError(f"ch= and freq= both name the column {freq!r}.")
    if len(history) > 1:
        history, options = wide.label_occasions(history, options)
    rest = table._replace(frame=frame.drop(columns=history))
    values, doubts = _convert(rest, options, numbers=[freq] if counted else [])
    captures = pd.DataFrame({name: _unquoted(frame[name]) for name in history}, index=frame.index)
    ch = history if len(history) > 1 else history[0]
    if freq is not None and not counted:
        _check_no_count(captures, ch, values, options)
    frame = pd.concat([captures, values], axis=1)
    return options.build(CaptureData.from_histories, frame, doubts, ch=ch, freq=freq)


def _unquoted(column: pd.Series) -> pd.Categorical:
    """Undo the '0110 and ="0110" that keep a history as text in a spreadsheet."""
    codes, texts = cells_of(column)
    bare = [None if text in MISSING else text.strip("='\"") or None for text in texts]
    merged, distinct = pd.factorize(np.array(bare, dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object))


def _check_no_count(
    captures: pd.DataFrame, ch: Any, values: pd.DataFrame, options: Options
) -> None:
    """Refuse to take each row for one animal while a column may count them."""
    named = set(map(key, options.covariates or []))
    numeric = [c for c in values if values[c].dtype.kind in "if" and key(c) not in named]
    suspects = [name for name in numeric if _COUNT_NAME.fullmatch(name)]
    if not suspects and len(values) >= 10:
        # In a summary no history comes twice in a group, and rare ones have a count of 1.
        whole = [c for c in numeric if values[c].dtype.kind == "i" and not values[c].is_unique]
        suspects = [c for c in whole if (values[c] == 1).any() and values[c].max() > 2]
        groups = [c for c in values if c not in numeric and 2 * values[c].nunique() <= len(values)]
        if suspects and pd.concat([captures, values[groups]], axis=1).duplicated().any():
            return
    if suspects:
        parse_histories(captures, ch)  # bad histories are the graver fault
        raise DataError(
            f"Column {suspects[0]!r} may be the number of animals with each history. If it is, "
            f"pass freq={suspects[0]!r}; if each row is one animal, pass freq=None."
        )
