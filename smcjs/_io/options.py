"""The options of `read`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from smcjs._errors import DataError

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

    def allow(self, what: str, *allowed: str) -> None:
        """Refuse the options that mean nothing for this kind of file."""
        given = [name for name in _FORMAT_OPTIONS if getattr(self, name) is not None]
        for name in [*given, *(["freq"] if self.freq != "freq" else [])]:
            if name not in allowed:
                raise DataError(f"{name}= does not apply to {what}. Leave it out.")
