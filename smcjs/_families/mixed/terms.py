"""Random intercepts in a formula: `(1|time)`, `(1|region/site)` and `(1|time, by=species)`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smcjs._data.columns import as_codes
from smcjs._data.covariates import Variable
from smcjs._data.timeline import as_label
from smcjs._design.factors import Factor
from smcjs._design.formula import Coding, Formula
from smcjs._design.strata import Grid, Strata
from smcjs._design.transforms import Declared
from smcjs._errors import DataError
from smcjs._numerics.arrays import Array, combine
from smcjs._numerics.design import Coded, Product

_NAME = r"(?:[\w.]+|`[^`]+`)"
_GROUPS = re.compile(rf"({_NAME}(?:\s*[:/]\s*{_NAME})*)(?:\s*,\s*by\s*=\s*({_NAME}))?")


class RandomTerm(Factor):
    """An effect for each combination of some variables, with a variance for each level of `by`."""

    def __init__(self, names: list[str], by: str | None) -> None:
        text = f"(1|{':'.join(names)}{f', by={by}' if by else ''})"
        super().__init__(text, True, {}, ())
        self.names, self.by = list(dict.fromkeys([*names, *([by] if by else [])])), by
        self.variances: list[str] = []  # their names
        self.variance = np.zeros(0, dtype=np.int64)  # of each effect
        self.cells = pd.DataFrame()  # the variables' values for each effect

    def read(self, grid: Grid, variables: Mapping[str, Variable]) -> Array:
        """Give the effect of each row of the grid."""
        which, example = combine((as_codes(grid.values[n])[0] for n in self.names), grid.size)
        cells = pd.DataFrame({n: np.asarray(grid.values[n][example]) for n in self.names})
        labels = level_labels(cells)
        values = pd.Categorical.from_codes(which, labels)
        if not self._learned:
            if len(labels) < 2:
                raise DataError(
                    f"{self.expression} has one level, so it has no variance. Remove it."
                )
            # Without its key: a level for each animal is no mistake here.
            self._learn_levels(Declared(values, None, None), values, replace(grid, key=None))
            self.variance, levels = (
                pd.factorize(cells[self.by], sort=True) if self.by else (0 * example, [None])
            )
            self.name_variances(levels)
            self.cells, self._learned = cells, True
        return self._codes(values, grid)

    def name_variances(self, levels: Iterable[Any]) -> None:
        """Name a variance for each level of `by`."""
        self.variances = [self.expression + (f"[{as_label(v)}]" if self.by else "") for v in levels]

    def too_fine(self) -> DataError:
        """Give the error for effects that each rest on one interval of one animal."""
        return DataError(
            f"{self.expression} has an effect for nearly every animal at each time, and one "
            "interval tells nothing of a variance. Give each animal one effect for life, as in "
            "(1|animal), or use groups of many animals."
        )

    def saved(self) -> dict[str, Any]:
        """Give what it has learned, as plain values."""
        own = {"variances": self.variances, "variance": self.variance, "cells": self.cells}
        return {**super().saved(), **own}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take back what `saved` gave."""
        super().restore(saved)
        self.variances, self.variance, self.cells = (
            saved["variances"],
            saved["variance"],
            saved["cells"],
        )


class MixedFormula(Formula):
    """A formula whose columns end with an indicator for each random effect."""

    def __init__(self, text: str, context: Mapping[str, object], columns: Collection[str]) -> None:
        self.fixed_text, self.random = _split(text)
        super().__init__(self.fixed_text, context, columns)
        self.text = text
        self.factors |= {term.expression: term for term in self.random}
        self.names = list(dict.fromkeys([*self.names, *(n for t in self.random for n in t.names)]))

    def products(
        self, variables: Mapping[str, Variable], strata: Strata, free: Array, shift: int
    ) -> tuple[tuple[Product, ...], tuple[Coded, ...]]:
        """Code the formula, once it is clear that no effect belongs to one animal at one time."""
        for term in self.random if self._codings is None else ():
            if not any(variables[name].by_occasion for name in term.names):
                continue
            keys = [strata.key(v) for n in term.names if (v := variables[n]).individual]
            groups = len(combine((key for key in keys if key is not None), len(strata.row))[1])
            if groups > 1 and 2 * groups > strata.animals.sum():
                raise term.too_fine()
        return super().products(variables, strata, free, shift)

    def _learn(self) -> list[tuple[Coding, int]]:
        codings = super()._learn()
        factors = self.factors
        classes = [
            {n for f in fixed if factors[f].levels for n in factors[f].names if f in (n, f"C({n})")}
            for fixed in self._terms
            if all(factors[f].levels for f in fixed)
        ]
        for term in self.random:
            if any(set(term.names) <= names for names in classes):
                raise DataError(
                    f"The fixed terms already give each level of {term.expression} its own "
                    "value, which leaves it nothing to explain. Keep one or the other."
                )
            codings += self._add_term(term.expression, [((term.expression, False),)])
        return codings


def level_labels(cells: pd.DataFrame) -> list[str]:
    """Label the effects that have these values of a term's variables."""
    return [":".join(str(as_label(v)) for v in row) for row in cells.to_numpy(dtype=object)]


def _split(text: str) -> tuple[str, list[RandomTerm]]:
    """Take the random terms out of a formula."""
    pieces, depth, quoted, begin = [], 0, False, 0
    for i, character in enumerate(text + "+"):
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == "+" and not depth and not quoted:
            pieces.append(text[begin:i].strip())
            begin = i + 1
    if depth or quoted:
        raise ValueError(f"The formula {text!r} has an unmatched bracket or backtick.")
    fixed = []
    terms: dict[frozenset[str], RandomTerm] = {}
    for piece in pieces:
        if not (found := re.fullmatch(r"\(([^()|]*)\|(.*)\)", piece)):
            if re.search(r"(?<![\w)])\([^()|]*\|", piece):
                raise ValueError(f"In {piece!r}, a random term must stand alone, joined by +.")
            fixed.append(piece)
            continue
        groups = _GROUPS.fullmatch(found[2].strip())
        if found[1].strip() != "1" or groups is None:
            raise ValueError(
                f"Cannot read the random term {piece}. Only intercepts can be random: write "
                "(1|time), (1|time:site), (1|region/site) or (1|time, by=species)."
            )
        names: list[str] = []
        for level in re.findall(rf"{_NAME}(?:\s*:\s*{_NAME})*", groups[1]):
            names += [name.strip("`") for name in re.findall(_NAME, level)]
            term = RandomTerm(list(names), groups[2] and groups[2].strip("`"))
            if terms.setdefault(frozenset(term.names), term) is not term:
                raise ValueError(
                    f"{term.expression} has the same effects as another term. Keep one."
                )
    return " + ".join(fixed) or "1", list(terms.values())
