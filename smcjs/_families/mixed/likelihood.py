"""The marginal likelihood of a model with normal random effects, by Laplace's approximation.

The point psi holds the fixed coordinates and then the standard deviations. An effect is its
standard deviation times a standard normal b, so that 0 is an ordinary point and the sign of a
standard deviation means nothing. With J the information on the effects and L = diag(sd),

    marginal ln L = ln L(b) - b'b / 2 - ln det(I + L J L) / 2

at the b that maximises the first two terms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from smcjs._numerics.arrays import Array
from smcjs._numerics.likelihood import Likelihood, Value
from smcjs._numerics.optimise import maximise


class Mode(NamedTuple):
    """The most likely effects at one psi."""

    z: Array  # of the joint likelihood
    at: Value  # the joint likelihood there
    value: float  # the marginal ln L
    gradient: Array  # by psi, of all but the determinant
    hessian: Array  # likewise
    tangent: Array  # dz / dpsi
    inverse: Array  # of I + L J L
    sd: Array  # of each effect

    @property
    def covariance(self) -> Array:
        """The covariance of the effects, given psi."""
        return self.inverse * self.sd * self.sd[:, None]


class Integrated:
    """What the optimiser and the profile need of a likelihood of psi, but for `evaluate`."""

    limited = False

    def __init__(self, fixed: Likelihood, units: Array, replicates: Array) -> None:
        """For each standard deviation: about one logit, and how much data bear on it."""
        self._fixed, self.units = fixed, units
        self.start = np.concatenate([fixed.start, 0.5 * units])
        share = min(1.0, replicates.sum() / fixed.exposure)
        self.metric = linalg.block_diag(share * fixed.metric, np.diag(replicates / units**2))

    def reach(self, move: Array) -> Array:
        """Give the size of a move, in logit-like units."""
        n = self._fixed.size
        return np.concatenate([self._fixed.reach(move[:n]), np.abs(move[n:]) / self.units])

    def scattered(self, rng: np.random.Generator, size: float) -> Array:
        """Give a random start."""
        sd = self.units * rng.uniform(0.1, 1, len(self.units)) * size
        return np.concatenate([self._fixed.scattered(rng, size), sd])


class Marginal(Integrated):
    """The marginal likelihood, by Laplace's approximation."""

    def __init__(
        self, joint: Likelihood, fixed: Likelihood, random: Array, group: Array, units: Array
    ) -> None:
        """`random` indexes the effects in the joint z, and `group` gives each one's variance."""
        self.joint, self.random = joint, random
        self.kept = np.setdiff1d(np.arange(joint.size), random)
        self.member = np.eye(len(units))[group]
        # The effects, and not the animals, are the replicates here.
        super().__init__(fixed, units, 10 * self.member.sum(axis=0))
        self._block = np.ix_(random, random)
        self._b = np.zeros(len(random))  # the last mode, as a start for the next

    def mode(self, psi: Array) -> Mode | None:
        """Find the mode, or None if there is no proper one."""
        n, q, random = len(self.kept), len(self.random), self.random
        sd, z, identity = self.member @ psi[n:], np.zeros(self.joint.size), np.eye(q)
        z[self.kept] = psi[:n]
        seen: dict[bytes, Value] = {}

        def penalised(b: Array) -> Value:
            z[random] = sd * b
            at = seen[b.tobytes()] = self.joint.evaluate(z)
            hessian = at.hessian[self._block] * sd * sd[:, None] - identity
            return Value(at.value - b @ b / 2, sd * at.gradient[random] - b, hessian)

        found = maximise(penalised, self._b, identity, 100, 1e-8, damping=1e-12)
        lower, failed = linalg.lapack.dpotrf(-found.at.hessian, lower=1)
        if failed or not found.converged:
            return None
        b = self._b = found.z
        at, z[random] = seen[b.tobytes()], sd * b
        inverse = linalg.lapack.dpotrs(lower, identity, lower=1)[0]

        direct = np.zeros((len(z), len(psi)))  # dz / dpsi with b held
        direct[self.kept, np.arange(n)] = 1
        direct[random, n:] = self.member * b[:, None]
        pulled = at.hessian @ direct
        mixed = sd[:, None] * pulled[random]
        mixed[:, n:] += self.member * at.gradient[random, None]
        shift, tangent = inverse @ mixed, direct.copy()
        tangent[random] += sd[:, None] * shift
        value = found.at.value - np.log(np.diag(lower)).sum()
        hessian = direct.T @ pulled + mixed.T @ shift
        return Mode(z, at, value, at.gradient @ direct, hessian, tangent, inverse, sd)

    def _determinant(self, mode: Mode) -> tuple[Array, Array]:
        """Give the gradient of -ln det / 2, and its Hessian as if J were constant.

        The gradient needs third derivatives in a few directions: differences of the exact Hessian.
        """
        n, information = len(self.kept), -mode.at.hessian[self._block]
        covariance, gradient = mode.covariance, np.zeros(mode.tangent.shape[1])
        for j, direction in enumerate(mode.tangent.T):
            if (size := np.linalg.norm(direction)) > 1e-12:
                step = 2e-6 / size
                change = (
                    self.joint.evaluate(mode.z + step * direction).hessian[self._block]
                    + information
                )
                gradient[j] = np.vdot(covariance, change) / (2 * step)
        m = (information * mode.sd) @ mode.inverse
        gradient[n:] -= np.diag(m) @ self.member
        bend = m * m.T - (information - (m * mode.sd) @ information) * mode.inverse
        hessian = np.zeros((len(gradient),) * 2)
        hessian[n:, n:] = self.member.T @ bend @ self.member
        return gradient, hessian

    def evaluate(self, z: Array, order: int = 2, barrier: float = 0.0) -> Value:
        """Give the marginal ln L at psi, its gradient, and a Hessian good enough to steer by."""
        if (mode := self.mode(z)) is None or not order:
            return Value(-np.inf if mode is None else mode.value)
        gradient, hessian = self._determinant(mode)
        return Value(mode.value, mode.gradient + gradient, mode.hessian + hessian)

    def hessian(self, psi: Array, mode: Mode) -> Array:
        """Give the whole Hessian, with the determinant's part by differences of its gradient."""
        rows = []
        for move in np.diag(1e-3 / np.array([self.reach(e).max() for e in np.eye(len(psi))])):
            ahead, behind = (
                self._determinant(self.mode(psi + sign * move) or mode)[0] for sign in (1, -1)
            )
            rows.append((ahead - behind) / (2 * move.sum()))
        return mode.hessian + (np.array(rows) + np.transpose(rows)) / 2
