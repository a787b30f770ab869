"""What every table comes to before it is data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from smcjs._data.captures import Captures
from smcjs._io.options import Options


@dataclass(frozen=True)
class Layout:
    """A frame of numbers and labels, and what its columns mean."""

    assemble: Callable[..., Captures]  # one of `_data.assemble`
    frame: pd.DataFrame
    options: Options  # the user's, with what the file adds to them
    roles: Mapping[str, Any] = field(default_factory=dict)  # the arguments of `assemble`
    doubts: Mapping[Any, str] = field(default_factory=dict)  # column -> why it is unusable
    notes: tuple[str, ...] = ()  # to print with the data
