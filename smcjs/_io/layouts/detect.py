"""Telling which layout a table has."""

from smcjs._errors import DataError
from smcjs._io.formats.headed import Headings
from smcjs._io.formats.mark import Commands
from smcjs._io.layouts import declared, positional
from smcjs._io.layouts.columns import as_names
from smcjs._io.layouts.events import of_events
from smcjs._io.layouts.histories import HISTORY, of_histories
from smcjs._io.layouts.layout import Layout
from smcjs._io.layouts.summaries import COUNTS, MARRAY, of_counts, of_marray
from smcjs._io.options import Options
from smcjs._io.table import Table, key


def is_header(keys: set[str], options: Options) -> bool:
    """Tell whether a row names the columns of one of the layouts."""
    if options.id is not None or options.time is not None:
        return {key(options.id), key(options.time)} <= keys
    if options.ch is not None:
        return set(map(key, as_names(options.ch))) <= keys
    return bool(keys & HISTORY) or any(set(map(key, n)) <= keys for n in (MARRAY, COUNTS))


def layout_of(table: Table, options: Options) -> Layout:
    """Say what the columns of a table mean."""
    if isinstance(table.stated, Commands):
        return declared.of_mark(table, options)
    if isinstance(table.stated, Headings):
        return declared.of_headings(table, options)
    if not table.headed:
        return positional.of_bare(table, options)
    keys = set(map(key, table.frame.columns))
    if options.id is not None or options.time is not None:
        return of_events(table, options)
    if options.ch is None and any(name.startswith("h:") for name in keys):
        raise DataError(
            "The headings are E-SURGE's. Save the file as text, with the H: columns first."
        )
    if options.ch is None and not keys & HISTORY:
        if set(map(key, MARRAY)) <= keys:
            return of_marray(table, options)
        if set(map(key, COUNTS)) <= keys:
            return of_counts(table, options)
    return of_histories(table, options)
