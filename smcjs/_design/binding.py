"""The rates of a CJS model, coded on a set of records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from smcjs._core.arrays import Array
from smcjs._core.design import Design
from smcjs._core.records import Records
from smcjs._data.covariates import Covariates, Variable
from smcjs._design.rates import RateSpec
from smcjs._design.strata import Strata


@dataclass(frozen=True)
class Binding:
    """Strata and designs. Sequences are (phi, p)."""

    strata: Strata
    records: Records  # as the likelihood takes them
    stratum: Array  # of each of those
    parent: Array  # the given record that each came from
    variables: Sequence[dict[str, Variable]]
    unlooked: Sequence[Array | None]
    designs: Sequence[Design]


def stratify(
    records: Records, covariates: Covariates, variables: Sequence[Variable]
) -> tuple[Strata, Records, Array, Array, Array | None]:
    """Do as `Strata.of`, heeding dots; also mark the cells that end with one."""
    dots = covariates.dots
    variables = [*variables, dots] if dots else variables
    strata, kept, stratum, parent = Strata.of(records, covariates, variables)
    unlooked = dots.values.reshape(-1, dots.n_keys)[1:, strata.key(dots)] if dots else None
    return strata, kept, stratum, parent, unlooked


def bind(
    rates: Sequence[RateSpec],
    covariates: Covariates,
    records: Records,
    also: Sequence[Variable] = (),
) -> Binding:
    """Code the rates on records, in strata that `also` splits further."""
    variables = [rate.variables(covariates) for rate in rates]
    used = [variable for own in variables for variable in own.values()]
    strata, kept, stratum, parent, dots = stratify(records, covariates, [*used, *also])
    unlooked = (None, dots)
    designs = [
        rate.design(own, strata, skip)
        for rate, own, skip in zip(rates, variables, unlooked, strict=True)
    ]
    return Binding(strata, kept, stratum, parent, variables, unlooked, designs)
