"""The profile likelihood of a linear function of the coefficients.

The function is held at its target by a steep penalty rather than by elimination, so the search
needs no starting point that meets both the target and the limits of the links.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from smcjs._core.arrays import Array
from smcjs._core.likelihood import Value
from smcjs._core.optimise import Surface, climb

_STEEPNESS = 1e5  # of the penalty, relative to the likelihood's own curvature
_FAR = 80  # logits beyond which a limit counts as infinite


class Profile:
    """The drop in 2 ln L as contrast @ z moves from its estimate."""

    def __init__(
        self, likelihood: Surface, z: Array, contrast: Array, se: float, on_boundary: bool
    ) -> None:
        self._likelihood, self._contrast, self._on_boundary = likelihood, contrast, on_boundary
        self._top = likelihood.evaluate(z, 0).value
        self.estimate = float(contrast @ z)
        move = np.linalg.solve(likelihood.metric, contrast)
        self.unit = float(contrast @ move / likelihood.reach(move).max())
        self._move = move / (contrast @ move)
        self._step = min(self.unit, se) if se > 0 else self.unit
        self._known = {self.estimate: (0.0, z)}

    def drop(self, target: float) -> float:
        """Give the drop at a target; it soars where the links do not allow the target."""
        if target in self._known:
            return self._known[target][0]
        contrast, steep = self._contrast, _STEEPNESS / self._step**2
        curvature = steep * np.outer(contrast, contrast)

        def held(z: Array, at: Value) -> Value:
            miss = contrast @ z - target
            value, gradient = at.value - steep * miss**2 / 2, at.gradient - steep * miss * contrast
            return Value(value, gradient, at.hessian - curvature)

        # An estimate at 0 or 1 has no slope to bring it back, so start from inside as well.
        between = [x for x in self._known if (x - self.estimate) * (target - x) >= 0]
        starts = [self._known[min(between, key=lambda x: abs(x - target))][1]]
        if self._on_boundary:
            inside = self._likelihood.start
            moved = inside + self._move * (target - contrast @ inside)
            starts.append(
                moved if np.isfinite(self._likelihood.evaluate(moved, 0).value) else inside
            )
        tries = [climb(self._likelihood, z, 200, 1e-7, extra=held) for z in starts]
        best = max(tries, key=lambda found: found.at.value)
        self._known[target] = (max(2 * (self._top - best.at.value), 0.0), best.z)
        return self._known[target][0]

    def limit(self, cut: float, sign: int, end: float) -> float:
        """Find where the drop first reaches `cut` on one side, or give `end` if it never does."""
        step = self._step * np.sqrt(cut)
        return first_crossing(self.drop, self.estimate, sign * step, cut, end, _FAR * self.unit)


def first_crossing(
    drop: Callable[[float], float], origin: float, step: float, cut: float, end: float, far: float
) -> float:
    """Walk from `origin` in doubling steps until `drop` exceeds `cut`, then close in."""
    inside, precision = origin, 1e-5 * abs(step)
    while True:
        outside = min(origin + step, end) if step > 0 else max(origin + step, end)
        if drop(outside) > cut:
            break
        if outside == end or abs(step) > far:
            return end
        inside, step = outside, 2 * step
    return float(brentq(lambda x: np.sqrt(drop(x)) - np.sqrt(cut), inside, outside, xtol=precision))
