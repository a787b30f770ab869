"""Refitting a model that has ended below one nested in it, as only a local maximum can."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from smcjs._design.rates import Rows
from smcjs._errors import DataError
from smcjs._inference.fit import Fit
from smcjs._numerics.arrays import Array
from smcjs._parallel import one_thread

_SAMPLE = 500  # strata enough to tell whether one design holds another


def refit_stuck(fits: Sequence[Fit]) -> list[Fit]:
    """Start each such model again from the solution of the better one."""
    found = list(fits)
    usable = [i for i, own in enumerate(found) if own.spec.has_data]

    @cache
    def frames(which: str) -> dict[int, pd.DataFrame]:
        rates = [found[i].predictor(which) for i in usable]
        names = [name for rate in rates for name in rate.names]
        _, *each = found[usable[0]].spec.joint_cells(rates, names, _SAMPLE)
        return dict(zip(usable, each, strict=True))

    @cache
    def rows(i: int, which: str) -> Rows:
        return Rows.joined(found[i].spec.rates[which].rows(frames(which)[i]))

    def imitation(i: int, j: int) -> Array | None:
        """Give the coefficients with which model i has the estimates of model j, if any."""
        parts = []
        for which, rate in found[i].spec.rates.items():
            mine, theirs, other = rows(i, which), rows(j, which), found[j].spec
            eta = theirs.matrix @ found[j].params[other.parts[which]] + theirs.offset
            link, free = other.rates[which].link, np.isnan(theirs.fixed)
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
                if start is not None and (again := found[i].refitted(start)) is not None:
                    found[i] = again
    return found


def _solve(matrix: Array, target: Array) -> Array | None:
    scale = np.maximum(np.abs(matrix).max(axis=0, initial=0), 1e-300)
    solution = np.linalg.lstsq(matrix / scale, target)[0] / scale * matrix.any(axis=0)
    return solution if np.allclose(matrix @ solution, target, 1e-6, 1e-6) else None
