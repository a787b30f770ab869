"""Turning one row a capture into one history an animal."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smcjs._data import dates
from smcjs._data.columns import as_values, check_frame, place
from smcjs._data.histories import SPREADSHEET_NUMBER
from smcjs._data.records import Records
from smcjs._data.timeline import Timeline, as_label
from smcjs._errors import DataError, DataWarning, listing, warn
from smcjs._numerics.arrays import Array

MAX_CELLS = 1_000_000_000  # animals x occasions

_YES = {"1", "true", "t", "yes", "y"}
_NO = {"0", "false", "f", "no", "n", ""}
# A yes/no column with one of these names suggests that some rows are not captures.
_SEEN_NAMES = {"caught", "captured", "seen", "detected", "detection", "observed", "obs", "present"}


class Events(NamedTuple):
    """Capture events, gathered by animal."""

    timeline: Timeline
    records: Records
    animals: pd.DataFrame  # indexed by each animal's first row
    unusable: dict[str, str]


def parse_events(
    frame: pd.DataFrame,
    id: Any,
    time: Any,
    lost: Any,
    period: dates.Period | None,
    dayfirst: bool | None,
    times: Iterable[Any] | None,
    intervals: Any,
    occasion_columns: Iterable[Any],
) -> Events:
    """Gather captures by animal. Repeats within an occasion count once."""
    roles = [id, time, *([] if lost is None else [lost])]
    check_frame(frame, *roles)
    if len(set(roles)) < len(roles):
        raise DataError("id=, time= and lost= must name different columns.")
    timeline, occasion = _occasions(frame, time, period, dayfirst, times, intervals)
    animal = _animals(frame, id)
    removed = np.zeros(len(frame), dtype=bool) if lost is None else _losses(frame, lost)
    if (outside := occasion < 0).any():
        warn(
            f"{outside.sum():,} capture(s) fall outside the seasons of period= and are left out, "
            f"and so are {len(set(animal) - set(animal[~outside])):,} animal(s) never caught in "
            f"season; the first is at {place(frame, outside.argmax())}.",
            DataWarning,
        )
        frame, occasion, removed = frame[~outside], occasion[~outside], removed[~outside]
        animal = pd.factorize(animal[~outside])[0]
    n, k = int(animal.max()) + 1, len(timeline)
    if n * k > MAX_CELLS:
        raise DataError(
            f"{n:,} animals on {k:,} occasions exceed the limit of {MAX_CELLS:,} cells. "
            "Pool captures into longer occasions with period=."
        )
    captures = np.zeros((n, k), dtype=bool)
    captures[animal, occasion] = True
    gone = np.bincount(animal[removed], minlength=n) > 0
    records = Records.of_histories(captures, np.ones(n), gone, np.arange(n))
    if (early := removed & (occasion < records.last[animal])).any():
        at = early.argmax()
        again = ((animal == animal[at]) & (occasion > occasion[at])).argmax()
        raise DataError(
            f"Animal {frame[id].iloc[at]} is lost on capture at {place(frame, at)}, but caught "
            f"later at {place(frame, again)}. Correct one row, or give a reused mark a new id."
        )
    first_row = _first_rows(animal, np.arange(len(frame)), n)
    columns, unusable = {id: frame[id].array.take(first_row)}, {}
    for name in frame.columns.drop(roles):
        _check_all_are_captures(frame, name)
        codes = pd.factorize(as_values(frame[name]))[0]
        row, differs = _constant(codes, animal, n)
        if (
            name in occasion_columns
            and differs.any()
            and not _constant(codes, occasion, k)[1].any()
        ):
            continue  # a covariate of the occasion, which `occasions` supplies
        if differs.any():
            at = differs.argmax()
            unusable[str(name)] = (
                f"{name!r} differs between the rows of {len(set(animal[differs])):,} animal(s): "
                f"{frame[id].iloc[at]} has '{frame[name].iloc[row[animal[at]]]}' at "
                f"{place(frame, row[animal[at]])} and '{frame[name].iloc[at]}' at "
                f"{place(frame, at)}. Give each animal one value (its other rows may be empty); "
                "a covariate of the occasion goes in occasions=."
            )
            row[animal[differs]] = -1
        columns[name] = frame[name].reset_index(drop=True).reindex(row).set_axis(range(n))
    animals = pd.DataFrame(columns).set_axis(frame.index[first_row])
    return Events(timeline, records, animals, unusable)


def _first_rows(key: Array, rows: Array, n: int) -> Array:
    first = np.full(n, -1)
    first[key[rows[::-1]]] = rows[::-1]
    return first


def _constant(codes: Array, key: Array, n: int) -> tuple[Array, Array]:
    """Give each key's first row with a value (or -1), and the rows that disagree with it."""
    row = _first_rows(key, np.flatnonzero(codes >= 0), n)
    return row, (codes >= 0) & (codes != codes[row[key]])


def _distinct(frame: pd.DataFrame, name: Any) -> tuple[Array, list[Any]]:
    """Give the codes and distinct values of a column that every capture needs."""
    codes, distinct = pd.factorize(frame[name])
    values = [value.strip() if isinstance(value, str) else value for value in distinct.tolist()]
    missing = np.array([*(value == "" for value in values), True])[codes]
    if missing.any():
        raise DataError(
            f"Column {name!r} is missing at {place(frame, missing.argmax())}. Every capture "
            "needs it: fill it in or remove the row."
        )
    return codes, values


def _animals(frame: pd.DataFrame, id: Any) -> Array:
    codes, values = _distinct(frame, id)
    texts = [value if isinstance(value, str) else _number_as_id(value) for value in values]
    spellings: dict[str, str] = {}
    alike = None
    for code, text in enumerate(texts):
        if "+" in text and SPREADSHEET_NUMBER.fullmatch(text):
            raise DataError(
                f"The id {text!r} at {place(frame, (codes == code).argmax())} has been rounded "
                "as a number, which merges animals. Store the ids as text, from the original."
            )
        other = spellings.setdefault(text.lower().lstrip("0"), text)
        if other != text and alike is None:
            alike = f"{other!r} and {text!r} (at {place(frame, (codes == code).argmax())})"
    if alike:
        warn(
            f"The ids {alike} differ only in letter case or leading zeros, and count as two "
            "animals. If they are one, spell its id one way.",
            DataWarning,
        )
    return pd.factorize(np.array(texts, dtype=object))[0][codes]


def _number_as_id(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < 2**53 else f"{value:.16e}"
    return str(value)


def _answers(column: pd.Series) -> tuple[Array, list[str]]:
    codes, distinct = pd.factorize(column)
    return codes, [*(str(as_label(value)).lower() for value in distinct), ""]


def _losses(frame: pd.DataFrame, lost: Any) -> Array:
    codes, answers = _answers(frame[lost])
    for code, answer in enumerate(answers):
        if answer not in _YES | _NO:
            raise DataError(
                f"Column {lost!r} is {answer!r:.40} at {place(frame, (codes == code).argmax())}. "
                "For lost=, write 1 or yes if the animal was not released; else 0, no or nothing."
            )
    return np.array([answer in _YES for answer in answers])[codes]


def _check_all_are_captures(frame: pd.DataFrame, name: Any) -> None:
    if str(name).lower() not in _SEEN_NAMES:
        return
    codes, answers = _answers(frame[name])
    unseen = np.array([answer in _NO - {""} for answer in answers])[codes]
    if unseen.any() and set(answers) <= _YES | _NO:
        raise DataError(
            f"Column {name!r} suggests that {place(frame, unseen.argmax())} is not a capture, but "
            "every row counts as one. Remove such rows or, if they are captures, rename the column."
        )


def _occasions(
    frame: pd.DataFrame, time: Any, period: Any, dayfirst: Any, times: Any, intervals: Any
) -> tuple[Timeline, Array]:
    """Give the timeline and each row's occasion, which is -1 outside the seasons."""
    codes, values = _distinct(frame, time)

    def where(code: int) -> str:
        return place(frame, (codes == code).argmax())

    if dayfirst not in (None, True, False):
        raise DataError(f"dayfirst must be True or False; got {dayfirst!r:.40}.")
    if period is not None:
        labels = dates.bin_dates(values, period, dayfirst, where)
    else:
        labels = [as_label(value) for value in values]
        dated = next((i for i, label in enumerate(labels) if dates.looks_like_date(label)), None)
        if dated is not None and (times is None or intervals is None):
            raise DataError(
                f"Column {time!r} seems to hold dates ('{labels[dated]}' at {where(dated)}). Say "
                f"how they form occasions: {dates.PERIODS}. If they are the labels of the "
                "occasions, give times= and intervals=."
            )
        if dayfirst is not None:
            raise DataError("dayfirst= applies only to dates that period= bins. Leave it out.")
    observed = {label for label in labels if label is not None}
    if not observed:
        raise DataError("No capture falls within the seasons of period=. Check their dates.")
    if isinstance(period, Mapping):
        if times is not None:
            raise DataError("The seasons of period= are the occasions, so leave out times=.")
        times = list(period)
        if intervals is None and not all(isinstance(as_label(label), Real) for label in times):
            raise DataError(
                "The seasons' labels do not say how far apart they are. Label them with numbers "
                "or give intervals=, in the unit that you want survival in."
            )
    elif times is None:
        text = [i for i, label in enumerate(labels) if isinstance(label, str)]
        if period is None and text:
            raise DataError(
                f"Column {time!r} is {labels[text[0]]!r:.40} at {where(text[0])}, which is neither "
                "a number nor a date. Correct it, or list the occasions in order with times=."
            )
        times = sorted(observed)
    times = list(times)
    if period in ("month", "day") and intervals is None:
        times = [as_label(label) for label in times]
        intervals = dates.gaps(times, period)
    timeline = Timeline.build(len(times), times, intervals)
    position = {label: t for t, label in enumerate(timeline.labels)}
    for code, label in enumerate(labels):
        if label is not None and label not in position:
            raise DataError(
                f"The capture at {where(code)} falls on {label!r:.40}, which is not in times= "
                f"({listing(timeline.labels)}). Add that occasion or remove the row."
            )
    return timeline, np.array([position.get(label, -1) for label in labels])[codes]
