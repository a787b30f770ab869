"""From a frame in each layout to `Captures`. The frame constructors and `read` both end here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smcjs._data import tables
from smcjs._data.captures import Captures
from smcjs._data.columns import check_frame, place
from smcjs._data.covariates import Covariates, check_initial_age, check_occasions
from smcjs._data.events import parse_events
from smcjs._data.histories import parse_frequencies, parse_histories
from smcjs._data.records import Records
from smcjs._data.timeline import Timeline
from smcjs._errors import DataError, DataWarning, warn
from smcjs._numerics.arrays import Array


@dataclass(frozen=True)
class Setting:
    """What data of any layout may come with."""

    times: Iterable[Any] | None = None
    intervals: Any = None
    occasions: Any = None
    initial_age: Any = None
    source: str = ""  # the file that the rows came from
    doubts: Mapping[str, str] = field(default_factory=dict)  # column -> why it is unusable
    occasion_doubts: Mapping[str, str] = field(default_factory=dict)


def histories(frame: pd.DataFrame, setting: Setting, *, ch: Any, freq: Any) -> Captures:
    """See `CaptureData.from_histories`."""
    columns = [ch] if isinstance(ch, str | int) else list(ch)
    check_frame(frame, *columns, *([] if freq in ("freq", None) else [freq]))
    captures, unlooked = parse_histories(frame, ch if isinstance(ch, str | int) else columns)
    animals = frame.drop(columns=[*columns, freq], errors="ignore")
    count = parse_frequencies(frame, freq, animals.columns)
    timeline = Timeline.build(captures.shape[1], setting.times, setting.intervals)
    records = Records.of_histories(captures, np.abs(count), count < 0, np.arange(len(frame)))
    seen = captures[records.row, records.first]
    if (empty := ~seen & (count != 0)).any():
        warn(
            f"{records.weight[empty].sum():g} animal(s) have an all-zero history and are left "
            f"out; the first is at {place(frame, empty.argmax())}.",
            DataWarning,
        )
    kept = seen & (count != 0)
    used = records if kept.all() else records.take(np.flatnonzero(kept))
    parsed = (timeline, used, animals, records.first)
    return _assembled("histories", parsed, setting, unlooked=unlooked)


def events(
    frame: pd.DataFrame,
    setting: Setting,
    *,
    id: Any,
    time: Any,
    lost: Any = None,
    period: Any,
    dayfirst: Any,
) -> Captures:
    """See `CaptureData.from_events`."""
    occasions, age = setting.occasions, setting.initial_age
    supplied = list(occasions.columns) if isinstance(occasions, pd.DataFrame) else []
    timeline, records, animals, unusable = parse_events(
        frame, id, time, lost, period, dayfirst, setting.times, setting.intervals, supplied
    )
    if isinstance(age, str) and age in unusable:
        raise DataError(f"initial_age is the age at first capture. {unusable[age]}")
    parsed = (timeline, records, animals, records.first)
    return _assembled("histories", parsed, setting, unusable=unusable)


def marray(frame: pd.DataFrame, setting: Setting) -> Captures:
    """See `CaptureData.from_marray`."""
    parsed = tables.parse_marray(frame, setting.times, setting.intervals)
    return _assembled("marray", parsed, setting)


def counts(frame: pd.DataFrame, setting: Setting) -> Captures:
    """See `CaptureData.from_counts`."""
    parsed = tables.parse_counts(frame, setting.times, setting.intervals)
    return _assembled("counts", parsed, setting)


def _assembled(
    kind: str,
    parsed: tables.Parsed,
    setting: Setting,
    *,
    unlooked: Array | None = None,
    unusable: Mapping[str, str] | None = None,
) -> Captures:
    timeline, records, animals, cohort = parsed
    animals = animals.copy()
    animals.columns = [str(name) for name in animals.columns]
    ages = check_initial_age(setting.initial_age, animals)
    occasions = check_occasions(setting.occasions, timeline, animals)
    covariates = Covariates(timeline, animals, kind, cohort, ages, occasions, unlooked)
    if skipped := covariates.skipped_occasions():
        warn(skipped, DataWarning)
    doubts = _doubts(covariates, unusable or {}, setting)
    return Captures(records, replace(covariates, unusable=doubts, source=setting.source))


def _doubts(covariates: Covariates, found: Mapping[str, str], setting: Setting) -> dict[str, str]:
    """Gather the reasons why variables cannot be used."""
    prefix = f"{setting.source}: " if setting.source else ""
    doubts = {name: prefix + why for name, why in found.items()} | dict(setting.doubts)
    for stem, columns in covariates.varying.items():
        for name in doubts.keys() & columns.values():
            doubts.setdefault(stem, doubts[name])
    for name, why in setting.occasion_doubts.items():
        if name not in covariates.animals:
            doubts[name] = why
    return doubts
