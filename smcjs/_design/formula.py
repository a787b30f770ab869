"""A formula's terms and columns.

formulaic parses the formula and decides how each term is coded. Each factor is then evaluated on
the distinct values of its own variables only, and the core multiplies the factors out.
"""

from __future__ import annotations

import keyword
import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term

from smcjs._core.arrays import Array
from smcjs._core.design import Coded, Product
from smcjs._data.covariates import Covariates, Variable
from smcjs._design.factors import MAX_COLUMNS, Factor
from smcjs._design.strata import Strata
from smcjs._errors import DataError

Terms = tuple[tuple[str, ...], ...]  # each term's factors; the intercept has none
Coding = tuple[tuple[str, bool], ...]  # a product of (factor, whether it is reduced)

_RANDOM = "For a random effect, write (1|time) in its own brackets and use MixedCJS."


class Formula:
    """The right-hand side of a formula. It learns its columns from the first strata it sees."""

    def __init__(self, text: str, context: Mapping[str, Any]) -> None:
        self.text = text.strip().removeprefix("~").strip()
        self._terms, is_name = _parse(self.text)
        self.factors = {name: Factor(name, bare, context) for name, bare in is_name}
        self.names = list(dict.fromkeys(n for f in self.factors.values() for n in f.names))
        self.required = self.names  # in new data
        self.columns: list[str] = []
        self.terms: dict[str, range] = {}  # the columns of each
        self._codings: list[tuple[Coding, int]] | None = None

    def variables(self, covariates: Covariates) -> dict[str, Variable]:
        """Look up the variables that the formula reads."""
        return {name: covariates.variable(name) for name in self.names}

    def products(
        self, variables: Mapping[str, Variable], strata: Strata, free: Array, shift: int
    ) -> tuple[Product, ...]:
        """Code the formula on the free cells. A term whose variables are not given is 0."""
        read = {}
        for name, factor in self.factors.items():
            if set(factor.names) <= set(variables):
                own = {variable: variables[variable] for variable in factor.names}
                grid = strata.grid(own, free, shift)
                read[name] = factor.read(grid, own), grid, any(v.individual for v in own.values())
        if self._codings is None:
            self._codings = self._learn()
        coded: dict[tuple[str, bool], Coded] = {}
        products = []
        for coding, offset in self._codings:
            if all(name in read for name, _ in coding):
                for name, reduced in set(coding) - set(coded):
                    coded[name, reduced] = self.factors[name].code(*read[name], reduced)
                products.append(Product(tuple(coded[key] for key in coding), offset))
        return tuple(products)

    def _learn(self) -> list[tuple[Coding, int]]:
        spanning = frozenset(name for name, f in self.factors.items() if f.spans_intercept)
        structure = zip(self._terms, _structure(self._terms, spanning), strict=True)
        return [
            placed
            for term, codings in structure
            for placed in self._add_term(":".join(term) or "Intercept", codings)
        ]

    def _add_term(self, term: str, codings: list[Coding]) -> list[tuple[Coding, int]]:
        """Name a term's columns, and give each of its products with its first column."""
        begin, placed = len(self.columns), []
        for coding in codings:
            parts = [self.factors[name].columns(reduced) for name, reduced in coding]
            if (total := len(self.columns) + math.prod(map(len, parts))) > MAX_COLUMNS:
                raise DataError(
                    f"With the term {term}, the formula has {total:,} coefficients; the limit is "
                    f"{MAX_COLUMNS:,}. Pool levels, or use a trend or a spline."
                )
            if total > len(self.columns):
                placed.append((coding, len(self.columns)))
            self.columns += [":".join(n[::-1]) or "Intercept" for n in product(*parts[::-1])]
        self.terms[term] = range(begin, len(self.columns))
        return placed


def quoted(name: str) -> str:
    """Write a column's name so that a formula reads it as a name, and never as code."""
    if any(character in name for character in "`\\'\""):
        raise DataError(f"The name {name!r} cannot stand in a formula. Rename the column.")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Terms, tuple[tuple[str, bool], ...]]:
    """Give the terms, and for each factor whether it is a bare name."""
    if text in ("", "."):
        raise ValueError('The formula is empty. Write "1" for a constant.')
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        hints = {
            "|" in text: _RANDOM,
            "Missing operator" in reason: "Put a name that has spaces in `backticks`.",
            "as.factor" in text: "Write C(x) to make a factor.",
        }
        raise ValueError(
            f"Cannot read the formula {text!r}: {reason} {hints.get(True, '')}".strip()
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"The formula {text!r} has several parts. Give one right-hand side, such as "
            f'"sex + time". {_RANDOM}'
        )
    for before, token in pairwise(map(str, tokenize(text))):
        if token in ("^", "**") and before != ")":
            raise ValueError(f"In {text!r}, a power outside I() does nothing. Write I(x**2).")
    terms = []
    is_name: dict[str, bool] = {}
    for term in parsed:
        factors = [f for f in term.factors if f.expr != "1"]
        if any(f.eval_method is ParsedFactor.EvalMethod.LITERAL for f in factors):
            raise ValueError(f"The term {term} of {text!r} holds a constant. Wrap sums in I().")
        is_name |= {f.expr: f.eval_method is ParsedFactor.EvalMethod.LOOKUP for f in factors}
        terms.append(tuple(f.expr for f in factors))
    if not terms:
        raise ValueError(f'The formula {text!r} has no terms. Write "1" for a constant.')
    return tuple(terms), tuple(is_name.items())


@lru_cache(maxsize=256)
def _structure(terms: Terms, spanning: frozenset[str]) -> list[list[Coding]]:
    """Ask formulaic, on a stand-in frame, which factors of each term drop a level."""
    names = list(dict.fromkeys(name for term in terms for name in term))
    frame = pd.DataFrame(
        {
            f"x{i}": pd.Categorical(["a", "b"]) if name in spanning else [0.0, 1.0]
            for i, name in enumerate(names)
        },
        index=[0, 1],
    )
    intercept = [ParsedFactor("1", eval_method="literal")]
    stand_ins = [
        Term([ParsedFactor(f"x{names.index(n)}", eval_method="lookup") for n in term] or intercept)
        for term in terms
    ]
    formula = formulaic.Formula(stand_ins, _ordering="none")
    spec = formula.get_model_matrix(frame, output="numpy", na_action="ignore").model_spec
    return [
        [
            tuple((names[int(f.factor.expr[1:])], f.reduced) for f in scoped.factors)
            for scoped in row.scoped_terms
        ]
        for row in spec.structure
    ]
