"""The options of `read`, and the step from a frame to CaptureData that all formats share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from smcjs._data.capture_data import CaptureData, captures_of
from smcjs._errors import DataError
from smcjs._io.table import key

_FORMAT_OPTIONS = ("ch", "id", "time", "lost", "period", "dayfirst", "groups", "covariates")


@dataclass(frozen=True)
class Options:
    """What the caller of `read` said about the data."""

    source: str
    ch: Any
    freq: Any
    id: Any
    time: Any
    lost: Any
    period: Any
    dayfirst: bool | None
    groups: Any
    covariates: list[str] | None
    times: list[Any] | None
    intervals: Any
    occasions: pd.DataFrame | None
    initial_age: Any
    decimal: str | None
    occasion_doubts: dict[str, str] = field(default_factory=dict)  # column -> why it is unusable

    def allow(self, what: str, *allowed: str) -> None:
        """Refuse the options that mean nothing for this kind of file."""
        given = [name for name in _FORMAT_OPTIONS if getattr(self, name) is not None]
        for name in [*given, *(["freq"] if self.freq != "freq" else [])]:
            if name not in allowed:
                raise DataError(f"{name}= does not apply to {what}. Leave it out.")

    def build(
        self,
        constructor: Callable[..., CaptureData],
        frame: pd.DataFrame,
        doubts: Mapping[Any, str],
        **roles: Any,
    ) -> CaptureData:
        """Make the data, and record where they came from and which columns are doubtful."""
        names = {key(name): name for name in [*frame.columns, "cohort"]}
        names.pop("time", None)
        age = self.initial_age
        if isinstance(age, str):
            age = age if age in frame.columns else names.get(key(age), age)
            if age in doubts:
                raise DataError(doubts[age])
        occasions = self.occasions
        if occasions is not None and occasions.index.name == "line":
            # A group column must be recognised in the occasions file whatever its letter case.
            names = {k: name for k, name in names.items() if name != roles.get("time")}
            occasions = occasions.rename(
                columns=lambda name: name if name in frame.columns else names.get(key(name), name)
            )
        data = constructor(
            frame,
            **roles,
            times=self.times,
            intervals=self.intervals,
            occasions=occasions,
            initial_age=age,
        )
        known = captures_of(data).covariates
        unusable = {
            name: f"{self.source}: {why}" for name, why in {**known.unusable, **doubts}.items()
        }
        for stem, columns in known.varying.items():
            for name in unusable.keys() & columns.values():
                unusable.setdefault(stem, unusable[name])
        for name, why in self.occasion_doubts.items():
            if name not in known.animals:
                unusable[name] = why
        return CaptureData(
            captures_of(data).records, replace(known, unusable=unusable, source=self.source)
        )
