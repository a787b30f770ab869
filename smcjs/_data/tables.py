"""Checking m-arrays and marked / recaptured / last-seen counts, and making records of them."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smcjs._data.columns import as_codes, as_values, check_frame, numbers, occasions_of, place
from smcjs._data.records import Records
from smcjs._data.timeline import Timeline, as_label
from smcjs._errors import DataError
from smcjs._numerics.arrays import Array, combine, tally

COUNT_COLUMNS = ("marked", "recaptured", "last_seen")
RELEASE_NAMES = ("", "unnamed: 0", "x", "...1", "year", "time", "occasion")  # of a first column
Parsed = tuple[Timeline, Records, pd.DataFrame, Array | None]  # ..., covariates, cohorts


def parse_marray(frame: pd.DataFrame, times: Iterable[Any] | None, intervals: Any) -> Parsed:
    """Read an m-array: a row a release, a column for each occasion of next recapture."""
    check_frame(frame)
    times = None if times is None else list(times)
    if "never" in frame.columns:
        frame = _without_never(frame, times)
    check_frame(frame, "release", "released")
    if times is None:
        headed = [label for label in map(as_label, frame.columns) if isinstance(label, Real)]
        times = _numeric_times([*headed, *frame["release"]], "release")
    times = list(times)
    timeline = Timeline.build(len(times), times, intervals)
    k = len(timeline)
    release = occasions_of(frame, "release", timeline)
    released = numbers(frame, "released")
    columns = dict(zip(timeline.find(frame.columns), frame.columns, strict=True))
    columns.pop(-1, None)
    others = frame.drop(columns=["release", "released", *columns.values()])
    for name in others.columns:
        if isinstance(as_label(name), Real):
            raise DataError(f"The m-array's column {name!r} is not in times, or is there twice.")
    cells = np.zeros((len(frame), k))
    for t in range(k):
        if t in columns:
            cells[:, t] = _recaptures(frame, columns[t], release < t)
        elif t > release.min():
            raise DataError(
                f"The m-array has no column for recaptures at {timeline.labels[t]}. "
                "Add it, with zeros if there were none."
            )
    never = released - cells.sum(axis=1)
    if (over := never < -1e-9 * released).any():
        at = over.argmax()
        raise DataError(
            f"The m-array has more recaptures ({cells[at].sum():g}) than releases "
            f"({released[at]:g}) at {place(frame, at)}. Count each animal once, at its next "
            "recapture."
        )
    cells[np.arange(len(frame)), release] = np.where(never > 1e-12 * released, never, 0)
    row, again = np.nonzero(cells)
    records = Records.of_cells(k, release[row], again, cells[row, again], row)
    cohort = _cohorts(others, timeline, release, released > 0)
    return timeline, records, others.drop(columns="cohort", errors="ignore"), cohort


def parse_counts(frame: pd.DataFrame, times: Iterable[Any] | None, intervals: Any) -> Parsed:
    """Read counts, as the records of one m-array that has those counts.

    Any such m-array has the same likelihood, as long as no formula uses `trap`.
    """
    check_frame(frame, "time", *COUNT_COLUMNS)
    times = list(_numeric_times(frame["time"], "time") if times is None else times)
    timeline = Timeline.build(len(times), times, intervals)
    k = len(timeline)
    occasion = occasions_of(frame, "time", timeline)
    others = frame.drop(columns=["time", *COUNT_COLUMNS])
    group, example = combine((as_codes(as_values(others[c]))[0] for c in others), len(frame))
    given = [numbers(frame, name) for name in COUNT_COLUMNS]
    cohort = _cohorts(others, timeline, occasion, np.any(given, axis=0))
    if cohort is not None and (late := (given[0] > 0) & (occasion != cohort)).any():
        raise DataError(
            f"Animals are marked outside their cohort's occasion at {place(frame, late.argmax())}."
            " A cohort is the occasion of marking: move them to their own cohort."
        )
    rows = np.tile(example[:, None], k)
    rows[group, occasion] = np.arange(len(frame))
    counts = np.stack([tally((len(example), k), (group, occasion), c) for c in given], axis=1)
    cells = np.array([_allocate(c, frame, rows[g]) for g, c in enumerate(counts)])
    group, release, again = np.nonzero(cells)
    records = Records.of_cells(k, release, again, cells[group, release, again], example[group])
    return timeline, records, others.drop(columns="cohort", errors="ignore"), cohort


def _without_never(frame: pd.DataFrame, times: Iterable[Any] | None) -> pd.DataFrame:
    """Turn the number never seen again into the number released. The index may be `release`."""
    if "release" not in frame.columns:
        first = frame.columns[0]
        if str(first).lower() in RELEASE_NAMES:
            frame = frame.rename(columns={first: "release"})
        elif not isinstance(frame.index, pd.RangeIndex) or frame.index.start > 0:
            frame = frame.assign(release=frame.index)
    labels = set(map(as_label, () if times is None else times))
    later = [c for c in frame if isinstance(as_label(c), Real) or as_label(c) in labels]
    again = sum(np.nan_to_num(numbers(frame, name, blank=True)) for name in later)
    total = again + numbers(frame, "never")
    if "released" in frame.columns:
        released = numbers(frame, "released")
        if (wrong := ~np.isclose(total, released, rtol=1e-9)).any():
            at = wrong.argmax()
            raise DataError(
                f"The recaptures and 'never' add up to {total[at]:g} at {place(frame, at)}, but "
                f"{released[at]:g} were released. Correct the row."
            )
    return frame.drop(columns="never").assign(released=total)


def _numeric_times(values: Iterable[Any], name: str) -> list[Any]:
    labels = {as_label(value) for value in values if not pd.isna(value)}
    if not all(isinstance(label, Real) for label in labels):
        text = next(label for label in labels if not isinstance(label, Real))
        raise DataError(
            f"Column {name!r} holds text, such as {text!r:.40}. Correct it, or list the "
            "occasions in order with times=."
        )
    return sorted(labels)


def _recaptures(frame: pd.DataFrame, name: Any, possible: Array) -> Array:
    counts = numbers(frame, name, blank=True)
    if (blank := np.isnan(counts) & possible).any():
        raise DataError(
            f"The m-array's column {name!r} is missing at {place(frame, blank.argmax())}. "
            "Write 0 if no animal was recaptured."
        )
    if (early := (counts > 0) & ~possible).any():
        raise DataError(
            f"The m-array's column {name!r} has recaptures at {place(frame, early.argmax())} that "
            "are not after the release. Head each column with the occasion of recapture."
        )
    return np.nan_to_num(counts)


def _cohorts(frame: pd.DataFrame, timeline: Timeline, occasion: Array, used: Array) -> Array | None:
    if "cohort" not in frame.columns:
        return None
    cohort = occasions_of(frame, "cohort", timeline)
    if (early := used & (occasion < cohort)).any():
        raise DataError(
            f"Animals appear before their cohort was marked, at {place(frame, early.argmax())}. "
            "Label each cohort with its occasion of marking."
        )
    return cohort


def _allocate(counts: Array, frame: pd.DataFrame, rows: Array) -> Array:
    """Spread one group's recaptures over its releases, the earliest release first."""
    k = counts.shape[1]
    cells, waiting = np.zeros((k, k)), np.zeros(k)
    noise = 1e-9 * counts.sum()
    for t, (marked, recaptured, last_seen) in enumerate(counts.T):
        if recaptured > waiting.sum() + noise:
            raise DataError(
                f"At {place(frame, rows[t])}, {recaptured:g} animals are recaptured, but only "
                f"{waiting.sum():g} were marked and not yet seen for the last time. Check the "
                "counts up to there."
            )
        if last_seen > marked + recaptured + noise:
            raise DataError(
                f"At {place(frame, rows[t])}, last_seen exceeds marked + recaptured. It counts "
                "animals caught then and never again."
            )
        cells[:, t] = np.diff(np.minimum(np.cumsum(waiting), recaptured), prepend=0)
        waiting -= cells[:, t]
        cells[t, t] = last_seen if t < k - 1 else marked
        waiting[t] = max(marked + recaptured - last_seen, 0)
    if waiting.sum() > noise:
        raise DataError(
            f"The counts that end at {place(frame, rows[-1])} mark {counts[0].sum():g} animals, "
            f"but last_seen adds up to {counts[2].sum():g}. Every animal is seen last once, "
            "those of the final occasion too."
        )
    return np.where(cells > 1e-4 * noise, cells, 0)
