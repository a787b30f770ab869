"""Writing a command's results to files."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from smcjs._errors import import_extra
from smcjs._inference.summary import as_text_cell


def write_csv(table: pd.DataFrame, path: str) -> None:
    """Write a table for a spreadsheet, in which an apostrophe keeps a label as text."""
    safe = table.astype(object).map(as_text_cell).rename(columns=as_text_cell)
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        safe.to_csv(file, index=False)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return (
        None if value is pd.NA or (isinstance(value, float) and not np.isfinite(value)) else value
    )


def write_json(everything: dict[str, Any], path: str) -> None:
    """Write strict JSON: tables are lists of rows, and a missing figure is null."""
    with open(path, "w", encoding="utf-8") as file:
        json.dump(_plain(everything), file, indent=1, ensure_ascii=False, allow_nan=False)
        file.write("\n")


def write_plot(draw: Callable[[Any], object], path: str) -> None:
    """Draw to a file, with no window."""
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=150)
