"""Tables with a header and a row for each history."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smcjs._data import assemble
from smcjs._data.histories import parse_histories
from smcjs._errors import DataError, listing
from smcjs._io.grid import cells_of
from smcjs._io.layouts import wide
from smcjs._io.layouts.columns import as_names, typed
from smcjs._io.layouts.layout import Layout
from smcjs._io.options import Options
from smcjs._io.table import Table, find, key
from smcjs._io.values import MISSING

HISTORY = {"ch", "eh", "history", "histories", "capturehistory", "encounterhistory"}
_COUNT_NAME = re.compile(
    r"(n|no|nb|nr|num|number|count|freq|frequency|#)([\W_].*)?|.*[\W_](count|freq)|s:"
    r"|birds|fish|qty|quantity|abundance|nombre|anzahl|cantidad|fr[eé]quence|frecuencia",
    re.I,
)


def of_histories(table: Table, options: Options) -> Layout:
    """Lay out a column of histories, or a column for each occasion."""
    frame = table.frame
    if options.ch is not None:
        history = [find(frame, name, "ch") for name in as_names(options.ch)]
        if not history or len(set(history)) < len(history):
            raise DataError("ch= needs one column, or a list of different columns.")
    elif history := [name for name in frame if key(name) in HISTORY]:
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
    rest = replace(table, frame=frame.drop(columns=history))
    values, doubts = typed(rest, options, numbers=[freq] if counted else [])
    captures = pd.DataFrame({name: _unquoted(frame[name]) for name in history}, index=frame.index)
    ch = history if len(history) > 1 else history[0]
    if freq is not None and not counted:
        _check_no_count(captures, ch, values, options)
    frame = pd.concat([captures, values], axis=1)
    return Layout(assemble.histories, frame, options, {"ch": ch, "freq": freq}, doubts)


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
