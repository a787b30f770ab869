"""Refitting a model that has ended below one nested in it, as only a local maximum can."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from smcjs._design.rates import Rows
from smcjs._errors import DataError
from smcjs._numerics.arrays import Array
from smcjs._parallel import one_thread

if TYPE_CHECKING:
    from smcjs._inference.results import RateResults

_SAMPLE = 500  # strata enough to tell whether one design holds another


def refit_stuck(results: Sequence[RateResults]) -> list[RateResults]:
    """Start each such model again from the solution of the better one."""
    found = list(results)
    usable = [i for i, own in enumerate(found) if own.model._has_data]
    models = [found[i].model for i in usable]

    @cache
    def frames(which: str) -> dict[int, object]:
        names = [name for model in models for name in model._predictor(which).names]
        return dict(
            zip(usable, models[0]._joint_cells(which, models, names, _SAMPLE)[1:], strict=True)
        )

    @cache
    def rows(i: int, which: str) -> Rows:
        return Rows.joined(found[i].model._rates[which].rows(frames(which)[i]))

    def imitation(i: int, j: int) -> Array | None:
        """Give the coefficients with which model i has the estimates of model j, if any."""
        parts = []
        for which, rate in found[i].model._rates.items():
            mine, theirs, other = rows(i, which), rows(j, which), found[j].model
            eta = theirs.matrix @ found[j].params.to_numpy()[other._parts[which]] + theirs.offset
            link, free = other._rates[which].link, np.isnan(theirs.fixed)
            chance = np.clip(np.where(free, link.inverse(eta), theirs.fixed), 1e-9, 1 - 1e-9)
            target = np.where(free & (link == rate.link), eta, rate.link.forward(chance))
            used = np.isnan(mine.fixed)
            if (part := _solve(mine.matrix[used], (target - mine.offset)[used])) is None:
                return None
            parts.append(part)
        return np.concatenate(parts)

    with one_thread():
        for i in sorted(usable, key=lambda i: found[i].n_estimable):
            for j in sorted(usable, key=lambda j: -found[j].llf):
                if (
                    found[j].llf < found[i].llf + 1e-6
                    or found[j].n_estimable > found[i].n_estimable
                ):
                    continue
                try:
                    start = imitation(i, j)
                except DataError:  # the data of the one lack a variable of the other
                    continue
                if start is not None and (again := found[i]._refitted(start)) is not None:
                    found[i] = again
    return found


def _solve(matrix: Array, target: Array) -> Array | None:
    scale = np.maximum(np.abs(matrix).max(axis=0, initial=0), 1e-300)
    solution = np.linalg.lstsq(matrix / scale, target)[0] / scale * matrix.any(axis=0)
    return solution if np.allclose(matrix @ solution, target, 1e-6, 1e-6) else None
