"""One rate of a model: its formula, link and fixed values, on the data or on a new frame."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smcjs._core.arrays import Array, combine, tidy
from smcjs._core.design import Design
from smcjs._core.links import Link
from smcjs._data.columns import as_codes, place
from smcjs._data.covariates import Covariates, Variable
from smcjs._data.timeline import positions
from smcjs._design.fixing import Fixes
from smcjs._design.formula import Formula
from smcjs._design.strata import Strata, frame_variable
from smcjs._errors import DataError, listing

MOST_LISTED = 20  # an individual covariate with more values than this is continuous


class RateSpec:
    """How one rate depends on the variables.

    `shift` says where they are read: 0 at the start of the interval, 1 at its end.
    """

    def __init__(self, name: str, formula: Formula, link: Link, fixes: Fixes, shift: int) -> None:
        self.name, self.formula, self.link, self.fixes, self.shift = (
            name,
            formula,
            link,
            fixes,
            shift,
        )
        self.names = list(dict.fromkeys([*formula.names, *fixes.names]))
        self._kinds: dict[str, tuple[Any, bool]] | None = None  # (categories, factor) by variable

    def variables(self, covariates: Covariates) -> dict[str, Variable]:
        """Look up the variables that the formula and the conditions read."""
        conditions = {name: covariates.variable(name) for name in self.fixes.names}
        return self.formula.variables(covariates) | conditions

    def design(
        self, variables: Mapping[str, Variable], strata: Strata, unlooked: Array | None = None
    ) -> Design:
        """Code the rate on strata. The first call settles the columns. `unlooked` cells are 0."""
        learning = self._kinds is None
        if learning:
            self._kinds = {
                name: (getattr(variable.values, "dtype", None), variable.factor)
                for name, variable in variables.items()
            }
        free = strata.active if unlooked is None else strata.active & ~unlooked
        fixed = np.zeros((1, 1))
        if self.fixes.values and free.any():
            values = self.fixes.cells(variables, strata, free, self.shift, learning)
            fixed = np.where(free, np.nan_to_num(values), 0.0)
            free = free & np.isnan(values)
        if not free.any():
            if learning and self.formula.names:
                raise DataError(
                    f"Every {self.name} is fixed, so its formula {self.formula.text!r} would do "
                    'nothing. Use "1", or fix fewer values.'
                )
            return Design((), len(self.formula.columns), free, fixed)
        if not (learning or self.formula.columns):
            raise DataError(f"Every {self.name} of the model is fixed, but not in these new data.")
        products = self.formula.products(variables, strata, free, self.shift)
        return Design(products, len(self.formula.columns), free, fixed)

    def probabilities(self, design: Design, params: Array) -> Array:
        """Give the probability in every cell of a design."""
        return np.where(design.free, self.link.inverse(design.predictor(params)), design.fixed)

    def on_frame(self, frame: pd.DataFrame) -> Design:
        """Code the rate on new data, as one interval with a stratum a row."""
        if missing := [name for name in self.formula.required if name not in frame.columns]:
            raise DataError(
                f"The new data have no column {listing(map(repr, missing))}. {self.name} needs "
                f"{listing(self.formula.required)}."
            )
        variables = {name: self._like_fitted(frame, name) for name in self.names if name in frame}
        return self.design(variables, Strata.of_frame(frame))

    def rows(self, frame: pd.DataFrame) -> Iterator[tuple[Array, Array]]:
        """Yield, piece by piece, the design's rows for new data and their fixed values or NaN."""
        design = self.on_frame(frame)
        step = max(1, 2**21 // max(design.n_columns, 1))
        for strata in np.split(np.arange(len(frame)), range(step, len(frame), step)):
            block, fixed = design.dense(strata, 0), design.fixed_cells(strata, 0)
            rows = np.zeros((len(strata), design.n_columns))
            rows[:, block.columns] = block.flat
            fixed = np.full(len(strata), np.nan) if fixed is None else fixed[0]
            rows[~np.isnan(fixed)] = 0
            yield rows, fixed

    def _like_fitted(self, frame: pd.DataFrame, name: str) -> Variable:
        """Read a column of new data with the type and levels that the variable had in the fit."""
        assert self._kinds is not None
        dtype, factor = self._kinds[name]
        variable = frame_variable(frame[name])
        assert variable.key is not None
        given = np.asarray(variable.values, dtype=object)
        if isinstance(dtype, pd.CategoricalDtype):
            values = pd.Categorical.from_codes(positions(given, dtype.categories), dtype=dtype)
            wanted = f"a level that the data have: {listing(dtype.categories)}"
        else:
            values, wanted = pd.to_numeric(given, errors="coerce"), "a number"
        if (bad := (pd.isna(values) & ~pd.isna(given))[variable.key]).any():
            raise DataError(
                f"{name} is '{frame[name].iloc[bad.argmax()]}' at {place(frame, bad.argmax())} of "
                f"the new data; it must be {wanted}."
            )
        return replace(variable, values=values, factor=factor)

    def continuous(self, variables: Mapping[str, Variable]) -> list[str]:
        """Name the individual covariates that have too many values to list."""
        classed = {
            name
            for factor in self.formula.factors.values()
            if factor.levels is not None
            for name in factor.names
        }
        return [
            name
            for name, variable in variables.items()
            if variable.individual
            and name not in classed
            and isinstance(variable.values, np.ndarray)
            and _many(variable.values)
        ]


def _many(values: Array) -> bool:
    return any(
        pd.Series(some).nunique() > MOST_LISTED
        for some in (values[:: len(values) // 999 + 1], values)
    )


def distinct_cells(
    variables: Mapping[str, Variable], held: list[str], strata: Strata, cells: Array, shift: int
) -> pd.DataFrame:
    """List the variables' distinct values on some cells, with those in `held` at their mean."""
    if not cells.any():
        return pd.DataFrame(columns=list(variables))
    grid = strata.grid({n: v for n, v in variables.items() if n not in held}, cells, shift)
    _, example = combine((as_codes(values)[0] for values in grid.values.values()), grid.size)
    columns = {name: np.asarray(values[example]) for name, values in grid.values.items()}
    columns |= {n: tidy(c) for n, c in columns.items() if variables[n].factor and c.dtype == float}
    for name in held:
        own = strata.grid({name: variables[name]}, cells, shift)
        columns[name] = np.average(own.values[name], weights=own.weights())
    return pd.DataFrame({name: columns[name] for name in variables}, index=range(len(example)))


def joint_cells(
    rates: Sequence[RateSpec], each: Sequence[dict[str, Variable]], strata: Strata, cells: Array
) -> list[pd.DataFrame]:
    """List the cells that any of several models tells apart: labelled, then as each reads them."""
    union: dict[str, Variable] = {}
    aliases = []
    for i, variables in enumerate(each):
        # Every index table calls its variable "index".
        aliases.append({n if union.get(n, v) is v else f"{n}_{i}": n for n, v in variables.items()})
        union |= {alias: variables[name] for alias, name in aliases[-1].items()}
    listed = {n for r, v in zip(rates, each, strict=True) for n in set(v) - set(r.continuous(v))}
    held = [name for name in union if name not in listed and union[name].individual]
    frame = distinct_cells(union, held, strata, cells, rates[0].shift)
    return [frame, *(frame[list(alias)].rename(columns=alias) for alias in aliases)]
