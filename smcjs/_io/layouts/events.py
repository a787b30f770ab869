"""Tables with one row a capture."""

from typing import Any

from smcjs._data import assemble
from smcjs._errors import DataError, listing
from smcjs._io.layouts.columns import typed
from smcjs._io.layouts.layout import Layout
from smcjs._io.options import Options
from smcjs._io.table import Table, find


def of_events(table: Table, options: Options) -> Layout:
    """Lay out a table with one row a capture."""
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
    frame, doubts = typed(table, options, labels=texts)
    if "thousands" in (doubt := doubts.pop(time, "")):
        raise DataError(doubt)
    roles |= {"period": options.period, "dayfirst": options.dayfirst}
    return Layout(assemble.events, frame, options, roles, doubts)
