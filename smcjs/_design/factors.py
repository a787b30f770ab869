"""One factor of a formula, such as `sex` or `bs(mass, df=4)`: evaluated, checked and coded."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import encode_contrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from smcjs._core.arrays import Array
from smcjs._core.design import Coded
from smcjs._data.columns import as_codes, as_values
from smcjs._data.covariates import Variable
from smcjs._data.timeline import as_label, positions
from smcjs._design.strata import Grid
from smcjs._design.transforms import FUNCTIONS, WEIGHTS, Declared
from smcjs._errors import DataError, listing

MAX_COLUMNS = 5000
_ADVICE = {
    "truth value of a Series": "put each comparison in brackets and join them with & or |, as in "
    "I((time == 1982) | (time == 1983)), or write I(time.isin([1982, 1983])).",
    "name 'factor' is not defined": "write C(x) to make a factor.",
}


def names_in(expression: str, context: Mapping[str, Any]) -> list[str]:
    """List the variables that a Python expression reads."""
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")
    except SyntaxError as error:
        raise ValueError(f"Cannot read {expression!r}: {error.msg}.") from None
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise ValueError(f"In {expression}, ^ is not a power in Python. Write ** instead.")
    tools = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    tools |= {
        id(node.value)
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in FUNCTIONS
    }
    names = sorted(
        (node for node in nodes if isinstance(node, ast.Name) and id(node) not in tools),
        key=lambda node: node.col_offset,
    )
    reserved = {"int", "float", "str", "bool", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
    found = (aliases.get(node.id, node.id) for node in names)
    return [name for name in dict.fromkeys(found) if name not in reserved and name not in context]


def as_series(values: Any) -> pd.Series:
    """Present a variable to the user's expression, with only the levels that occur."""
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
    return pd.Series(values, copy=False)


class Factor:
    """A factor learns its levels and the state of its transforms from the first grid it sees."""

    def __init__(self, expression: str, is_name: bool, context: Mapping[str, Any]) -> None:
        self.expression, self._is_name, self._context = expression, is_name, context
        self.names = [expression] if is_name else names_in(expression, context)
        if not self.names:
            raise ValueError(f"The term {expression!r} uses no variable of the data.")
        self.levels: list[Any] | None = None
        self.spans_intercept = False
        self._learned = False
        self._state: dict[str, Any] = {}
        self._contrasts: Any = None
        self._fields: list[Any] = []  # of a numeric factor with several columns
        self._dropped: Any = None  # the field that gives way to an intercept
        self._codings: dict[bool, tuple[Array, list[str]]] = {}

    def read(self, grid: Grid, variables: Mapping[str, Variable]) -> Array:
        """Give the level codes, or the matrix of numbers, of each row of the grid."""
        value = self._evaluate(grid.values, grid)
        if self._is_name and variables[self.expression].factor:
            value = Declared(value, None, None)
        parts = self._parts(value, grid.size)
        if not self._learned:
            self._learn(value, parts, grid)
        if self.levels is not None:
            return self._codes(parts[None], grid)
        matrix = np.column_stack(list(parts.values())).astype(float, copy=False)
        if not (finite := np.isfinite(matrix).all(axis=1)).all():
            raise DataError(
                f"{self.expression} is not a finite number at {grid.where(int(finite.argmin()))}. "
                "Correct the value or change the term."
            )
        return matrix

    def columns(self, reduced: bool) -> list[str]:
        """Name the columns; `reduced` leaves out the one that an intercept makes redundant."""
        if self.levels is not None:
            return self._coding(reduced)[1]
        kept = [f for f in self._fields if not (reduced and f == self._dropped)]
        return [self.expression if f is None else f"{self.expression}[{f}]" for f in kept]

    def code(self, read: Array, grid: Grid, individual: bool, reduced: bool) -> Coded:
        """Turn what `read` gave into a factor of the design."""
        if self.levels is None:
            if reduced:
                read = np.delete(read, self._fields.index(self._dropped), axis=1)
            return Coded(read, grid.index, grid.key, carrier=individual)
        matrix, index = self._coding(reduced)[0], read[grid.index]
        if len(index) == 1 and grid.key is not None:
            return Coded(matrix, np.arange(len(matrix))[None], index[0, grid.key])
        return Coded(matrix, index, grid.key, carrier=individual and len(matrix) <= 16)

    def _evaluate(self, values: Mapping[str, Any], grid: Grid) -> Any:
        if self._is_name:
            return values[self.expression]
        series = {name: as_series(value) for name, value in values.items()}
        scope = {**FUNCTIONS, **self._context, **series, WEIGHTS: grid.weights}
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.expression, scope, None, self._state, None)
        except Exception as error:
            advice = next((text for sign, text in _ADVICE.items() if sign in str(error)), None)
            reason = advice or f"{type(error).__name__}: {error}"
            raise DataError(f"Cannot evaluate {self.expression}: {reason}") from error

    def _parts(self, value: Any, size: int) -> dict[Any, Any]:
        """Split a value into its columns, by field; a lone column has the field None."""
        value = as_columns(value.values if isinstance(value, Declared) else value)
        value = value.__wrapped__ if isinstance(value, FactorValues) else value
        parts = value if isinstance(value, dict) else {None: value}
        if any(np.shape(part) != (size,) for part in parts.values()):
            raise DataError(f"{self.expression} does not give one value for each animal or time.")
        return {field: as_values(pd.Series(part, copy=False)) for field, part in parts.items()}

    def _learn(self, value: Any, parts: dict[Any, Any], grid: Grid) -> None:
        if isinstance(value, Declared) or isinstance(parts.get(None), pd.Categorical):
            self._learn_levels(value, parts[None], grid)
        else:
            self._fields = list(parts)
            metadata = getattr(value, "__formulaic_metadata__", None)
            if metadata is not None and metadata.spans_intercept:
                self.spans_intercept, self._dropped = True, metadata.drop_field
        if not self._is_name:
            self._check_row_by_row(parts, grid)
        self._learned = True

    def _learn_levels(self, value: Any, values: Any, grid: Grid) -> None:
        codes, distinct = as_codes(values)
        used = distinct.take(np.flatnonzero(np.bincount(codes)))
        used = used[~np.asarray(pd.isna(used))]
        if len(used) > MAX_COLUMNS or (
            len(used) > 100 and 2 * len(used) > grid.weights().sum() > 0 and grid.key is not None
        ):
            raise DataError(
                f"{self.expression} has {len(used):,} levels, such as {listing(used[:3])}, and "
                "each would get a parameter. An id cannot be a term; if these are measurements, "
                "make the column numeric."
            )
        self.levels = [v if isinstance(v, str | bool) else as_label(v) for v in used.tolist()]
        self.spans_intercept = True
        if isinstance(value, Declared):
            self._contrasts = value.contrasts
            if value.levels is not None:
                self.levels = [level for level in value.levels if level in self.levels]
        elif self._is_name:
            texts = [v for v in self.levels if not isinstance(as_label(v), Real)]
            if len(self.levels) > 6 and 0 < 4 * len(texts) < len(self.levels):
                raise DataError(
                    f"{self.expression!r} holds numbers, but also the text {listing(texts, 3)}, so "
                    "it would be fitted as a factor. Make the column numeric, or write "
                    f"C({self.expression}) if it is a factor."
                )

    def _check_row_by_row(self, parts: dict[Any, Any], grid: Grid) -> None:
        """Refuse a term such as I(x - x.mean()), which changes with the rows that it is given."""
        for rows in (slice(0, 1), slice(-1, None)):
            some = {name: values[rows] for name, values in grid.values.items()}
            try:
                again = self._parts(self._evaluate(some, grid), 1)
            except DataError:
                continue  # then a prediction will fail aloud
            for field, part in parts.items():
                before, after = part[rows][0], again[field][0]
                numbers = isinstance(before, float) and isinstance(after, float)
                if not (np.isclose(before, after, 1e-9, 1e-12) if numbers else before == after):
                    if pd.isna(before):
                        return  # reported, with its place, as not finite
                    raise DataError(
                        f"{self.expression} depends on which rows it is given, so predictions "
                        "would be wrong. Use center(), scale() or bins(), or put the values in a "
                        "column."
                    )

    def _codes(self, values: Any, grid: Grid) -> Array:
        assert self.levels is not None
        codes, distinct = as_codes(values)
        codes = np.array(positions(distinct.tolist(), self.levels), dtype=np.int32)[codes]
        if codes.min() < 0:
            at = int(codes.argmin())
            raise DataError(
                f"{self.expression} is '{values[at]}' at {grid.where(at)}, a level that the model "
                f"has no parameter for. Its levels: {listing(self.levels)}."
            )
        return codes

    def _coding(self, reduced: bool) -> tuple[Array, list[str]]:
        """Give the row of columns for each level, and the columns' names."""
        assert self.levels is not None
        if reduced not in self._codings:
            if self._contrasts is None:
                matrix = np.eye(len(self.levels), dtype=bool)[:, reduced:]
                fields = [f"T.{level}" if reduced else level for level in self.levels[reduced:]]
                names = [f"{self.expression}[{field}]" for field in fields]
            else:
                coded = encode_contrasts(
                    pd.Series(self.levels),
                    self._contrasts,
                    levels=self.levels,
                    reduced_rank=reduced,
                )
                pattern = coded.__formulaic_metadata__.get_format()
                matrix = np.asarray(coded.__wrapped__, dtype=float)
                names = [pattern.format(name=self.expression, field=f) for f in coded.columns]
            self._codings[reduced] = matrix, names
        return self._codings[reduced]
