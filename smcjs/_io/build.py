"""Step 3 of reading: a layout to `CaptureData`."""

from collections.abc import Mapping

from smcjs._data.assemble import Setting
from smcjs._data.capture_data import CaptureData, as_front
from smcjs._errors import DataError
from smcjs._io.layouts.layout import Layout
from smcjs._io.table import key


def build(layout: Layout, occasion_doubts: Mapping[str, str]) -> CaptureData:
    """Make the data, and record where they came from and which columns are doubtful."""
    frame, options = layout.frame, layout.options
    names = {key(name): name for name in [*frame.columns, "cohort"]}
    names.pop("time", None)
    age = options.initial_age
    if isinstance(age, str):
        age = age if age in frame.columns else names.get(key(age), age)
        if age in layout.doubts:
            raise DataError(layout.doubts[age])
    occasions = options.occasions
    if occasions is not None and occasions.index.name == "line":
        # A group column must be recognised in the occasions file whatever its letter case.
        names = {k: name for k, name in names.items() if name != layout.roles.get("time")}
        occasions = occasions.rename(
            columns=lambda name: name if name in frame.columns else names.get(key(name), name)
        )
    setting = Setting(
        options.times,
        options.intervals,
        occasions,
        age,
        source=options.source,
        doubts={name: f"{options.source}: {why}" for name, why in layout.doubts.items()},
        occasion_doubts=occasion_doubts,
    )
    return as_front(layout.assemble(frame, setting, **layout.roles))
