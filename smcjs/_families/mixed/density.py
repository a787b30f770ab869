"""The log posterior of a mixed model, in coordinates where it is close to a standard normal.

Neither the centred nor the non-centred form suits random effects that the data only partly
determine. Here each term's effects are their conditional mean plus their conditional spread times
a free coordinate, both taken from a normal approximation of the likelihood at the current standard
deviations; the fixed coordinates follow likewise. The approximation only chooses the coordinates:
the density is the exact one.

The vector x holds the standard deviations (through a softplus), then the effects' coordinates,
then the fixed ones.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from smcjs._families.mixed.likelihood import Marginal
from smcjs._numerics.arrays import Array

SdPrior = Callable[[Array], tuple[float, Array]]  # sd -> log density, its slopes by ln sd
_KNEE = 0.7  # as a share of the likely sd: above it x is linear in sd, and below it logarithmic


class _Term(NamedTuple):
    """One term's effects, each variance's turned so that the data inform them independently."""

    part: slice
    group: Array
    information: Array
    evidence: Array  # information times the effects that the data alone suggest
    coupling: Array  # how the earlier terms' effects change the evidence


class LogPosterior:
    """The log density and its gradient. The fixed coordinates have a normal prior."""

    def __init__(
        self,
        marginal: Marginal,
        terms: Sequence[int],
        mean: Array,
        precision: Array,
        sd_prior: SdPrior,
        z: Array,
        sd: Array,
    ) -> None:
        """`terms` counts each term's effects. The approximation is made at z and sd."""
        joint, kept, random = marginal.joint, marginal.kept, marginal.random
        self._joint, self._sd_prior, self._k = joint, sd_prior, len(sd)
        self._group = group = marginal.member.argmax(axis=1)
        self._mean, self._precision = np.zeros(joint.size), np.zeros((joint.size,) * 2)
        self._mean[kept], self._precision[np.ix_(kept, kept)] = mean, precision

        values, vectors = np.linalg.eigh(-joint.evaluate(z).hessian)
        information = (vectors * np.maximum(values, 0)) @ vectors.T
        evidence = joint.evaluate(z, 1).gradient + information @ z + self._precision @ self._mean
        information += self._precision
        within = information[np.ix_(kept, kept)]
        follow = np.linalg.solve(within, information[np.ix_(kept, random)])
        centre = np.linalg.solve(within, evidence[kept])
        self._terms, turn = _terms(
            information[np.ix_(random, random)] - information[np.ix_(random, kept)] @ follow,
            evidence[random] - follow.T @ evidence[kept],
            terms,
            group,
            sd,
        )
        self._origin, self._map = np.zeros(joint.size), np.zeros((joint.size,) * 2)
        self._origin[kept] = centre
        self._map[random, : len(random)], self._map[kept, : len(random)] = turn, -follow @ turn
        self._map[kept, len(random) :] = np.linalg.inv(np.linalg.cholesky(within)).T
        self.size = self._k + joint.size
        self.start = np.concatenate(
            [np.full(self._k, np.log(np.expm1(1 / _KNEE))), np.zeros(joint.size)]
        )
        self._knee = _KNEE * sd

    def _forward(self, x: Array) -> tuple[Array, Array, list[Any]]:
        sds, turned, saved = self._knee * np.logaddexp(0, x[: self._k]), x[self._k :].copy(), []
        for term in self._terms:
            sd, evidence = sds[term.group], term.evidence
            if term.part.start:
                evidence = evidence - term.coupling @ turned[: term.part.start]
            shrink = np.reciprocal(sd * sd * term.information + 1.0)
            root, pull = np.sqrt(shrink), sd * shrink
            mean, noise = pull * evidence, root * turned[term.part]
            standard = mean + noise
            turned[term.part] = sd * standard
            saved.append((sd, shrink, root, pull, mean, standard))
        return sds, self._origin + self._map @ turned, saved

    def unpack(self, x: Array) -> tuple[Array, Array]:
        """Give the standard deviations, and z of the joint likelihood."""
        return self._forward(x)[:2]

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Give the log density, up to a constant, and its gradient."""
        if np.abs(x).max() > 200:
            return -np.inf, np.zeros(self.size)
        sds, z, saved = self._forward(x)
        at = self._joint.evaluate(z, 1)
        away = z - self._mean
        back = self._precision @ away
        prior, by_sd = self._sd_prior(sds)
        stretch = expit(x[: self._k])
        value = at.value - away @ back / 2 + prior + np.log(stretch).sum()
        gradient = (at.gradient - back) @ self._map
        for term, (sd, shrink, root, pull, mean, standard) in zip(
            self._terms[::-1], saved[::-1], strict=True
        ):
            value += np.log(root).sum() - standard @ standard / 2
            scaled, informed = sd * gradient[term.part], 1.0 - shrink
            by_standard = scaled - standard
            change = (
                by_standard * (shrink * mean + informed * (-standard))
                + scaled * standard
                - informed
            )
            by_sd += np.bincount(term.group, change, self._k)
            gradient[term.part] = root * by_standard
            if term.part.start:
                gradient[: term.part.start] -= (pull * by_standard) @ term.coupling
        return float(value), np.concatenate(
            [stretch * (by_sd * self._knee / sds - 1) + 1, gradient]
        )


def _terms(
    information: Array, evidence: Array, sizes: Sequence[int], group: Array, sd: Array
) -> tuple[list[_Term], Array]:
    """Approximate each term given the earlier ones, with the later ones integrated out."""
    terms, turn, begin = [], np.zeros_like(information), 0
    for end in np.cumsum(sizes):
        own = slice(begin, int(end))
        later = information[end:, end:] + np.diag(sd[group[end:]] ** -2.0)
        through = np.linalg.solve(later, information[end:, own]).T
        rows = information[own, :end] - through @ information[end:, :end]
        values = np.zeros(end - begin)
        for variance in np.unique(group[own]):
            some = np.flatnonzero(group[own] == variance)
            values[some], turn[np.ix_(some + begin, some + begin)] = np.linalg.eigh(
                rows[np.ix_(some, some + begin)]
            )
        back = turn[own, own].T
        terms.append(
            _Term(
                own,
                group[own],
                np.maximum(values, 0),
                back @ (evidence[own] - through @ evidence[end:]),
                back @ rows[:, :begin] @ turn[:begin, :begin],
            )
        )
        begin = int(end)
    return terms, turn
