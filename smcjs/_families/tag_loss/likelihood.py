"""The likelihood of last observations of birds with a band and a collar, and its EM algorithm.

Arrays have shape (years, strata). In each year a live bird is recovered with probability f, or
else, if it has its collar, sighted with probability g. It survives to the next year with
probability S in all, so S / (1 - f) if not recovered, and then keeps its collar with probability P.
Before its release a cohort has S = P = 1 and f = g = 0, and in the last year S = 0.

A ghost sighting is one that would have been made if the bird had kept its collar.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smcjs._families.tag_loss import tape
from smcjs._families.tag_loss.tape import Node
from smcjs._numerics.arrays import Array
from smcjs._numerics.basis import Basis
from smcjs._numerics.blocks import DenseBlock
from smcjs._numerics.design import Design
from smcjs._numerics.likelihood import Chunk, Likelihood, Scale, Value
from smcjs._numerics.links import LINKS
from smcjs._numerics.optimise import BARRIERS, Callback, Optimum, maximise
from smcjs._numerics.search import best_optimum

# Counts have shape (fates, years, strata). NEVER uses the first year only.
WITH_COLLAR, WITHOUT_COLLAR, SIGHTED, GHOST, NEVER = range(5)
_STARTS = (0.6, 0.8, 0.3, 0.05)  # S, P, g, f


class _Paths(NamedTuple):
    cells: dict[tuple[int, int], Node]  # the probability of each (fate, year)
    slack: list[tuple[Node, Array]]  # 1 - f - g and 1 - f - S, and where each can change
    gone: list[Node]  # by year: the chance of no later observation, after a sighting


class TagLossLikelihood(Likelihood):
    """The likelihood under designs for S, P, g and f, all on the logit scale."""

    def __init__(
        self, counts: Array, designs: Sequence[Design], bases: Sequence[Basis] | None = None
    ) -> None:
        self.counts, self._released = counts, counts.sum(axis=(0, 1))
        strata = np.arange(counts.shape[2])
        blocks = tuple(design.dense(strata, 0) for design in designs)
        fixed = tuple(design.fixed_cells(strata, 0) for design in designs)
        at_risk = np.broadcast_to(self._released, counts.shape[1:])
        scales = [Scale(LINKS["logit"], start, start) for start in _STARTS]
        offsets = tuple(design.offset(strata, 0) for design in designs)
        chunk = Chunk(strata, 0, blocks, fixed, at_risk, counts, offsets)
        super().__init__([chunk], scales, [design.n_columns for design in designs], bases)

    @cached_property
    def _chunk(self) -> Chunk:
        return next(self.chunks())

    @cached_property
    def _rows(self) -> Array:
        """The gradient of each linear predictor, by (rate, year, stratum)."""
        every = np.zeros((4, *self.counts.shape[1:], self.size))
        for rows, block in zip(every, self._chunk.blocks, strict=True):
            assert isinstance(block, DenseBlock)
            rows[:, :, block.columns] = block.matrix
        return every

    @property
    def n_observed(self) -> float:
        """The number of birds that were recovered or sighted."""
        return float(self.counts[:NEVER].sum())

    @property
    def limited(self) -> bool:
        """Always, since f + g and f + S may not exceed 1."""
        return True

    def _paths(self, z: Array, ghosts: bool = False) -> _Paths:
        nodes: list[Node] = []
        k = self.counts.shape[1]

        def leaves(i: int) -> tuple[list[Node], list[Node]]:
            rate = self.rate(self._chunk, i, z)
            assert rate is not None
            etas = [Node(nodes, rate.value[t], gradient=self._rows[i, t]) for t in range(k)]
            return (
                [
                    eta.apply(rate.value[t], rate.slope[t], rate.bend[t])
                    for t, eta in enumerate(etas)
                ],
                [
                    eta.apply(rate.complement[t], -rate.slope[t], -rate.bend[t])
                    for t, eta in enumerate(etas)
                ],
            )

        (lives, dies), (keeps, sheds), (seen, _), (found, escapes) = map(leaves, range(4))
        one, zero = (
            Node(nodes, np.full(len(self._released), x), gradient=0 * self._rows[0, 0])
            for x in (1.0, 0.0)
        )
        free = [self._chunk.free(i) for i in range(4)]
        gone, slack = [one] * k, []
        collared = bare = one  # the chance of no observation from the next year on
        for t in reversed(range(k)):
            unfound_death, unseen = dies[t] - found[t], escapes[t] - seen[t]
            later = collared if ghosts else keeps[t] * collared + sheds[t] * bare
            gone[t] = (unfound_death + lives[t] * later) * escapes[t].reciprocal()
            collared, bare = unseen * gone[t], unfound_death + lives[t] * bare
            slack += [(unseen, free[2][t] | free[3][t]), (unfound_death, free[0][t] | free[3][t])]
        cells = {(NEVER, 0): collared}
        collared, bare = one, zero  # now the chance of being alive, with or without the collar
        for t in range(k):
            last = seen[t] * gone[t]
            cells |= {(WITH_COLLAR, t): collared * found[t], (WITHOUT_COLLAR, t): bare * found[t]}
            cells |= {(SIGHTED, t): collared * last} | ({(GHOST, t): bare * last} if ghosts else {})
            collared, bare = collared * keeps[t] * lives[t], (bare + collared * sheds[t]) * lives[t]
        return _Paths(cells, slack, gone)

    def _loglike(self, z: Array, order: int, barrier: float, counts: Array, ghosts: bool) -> Value:
        paths = self._paths(z, ghosts)
        if any((room.value < -1e-13).any() for room, _ in paths.slack):
            return Value(-np.inf)
        terms = [node.weighted_log(counts[cell]) for cell, node in paths.cells.items()]
        terms += [room.weighted_log(barrier * free) for room, free in paths.slack if barrier]
        value = float(np.sum([term.value for term in terms]))
        gradient = np.sum([term.gradient for term in terms], axis=(0, 1))
        return Value(value, gradient, tape.hessian(terms)) if order == 2 else Value(value, gradient)

    def evaluate(self, z: Array, order: int = 2, barrier: float = 0.0) -> Value:
        """Give ln L, plus `barrier` times the log distance to each limit; -inf outside them."""
        return self._loglike(z, order, barrier, self.counts, False)

    def cells(self, z: Array) -> tuple[Array, Array]:
        """Give the probabilities in the shape of the counts, and their gradients."""
        chance, gradient = np.zeros(self.counts.shape), np.zeros((*self.counts.shape, self.size))
        for cell, node in self._paths(z).cells.items():
            chance[cell], gradient[cell] = node.value, node.gradient
        return np.where(chance > 1e-100, chance, 0.0), gradient

    def _information(self, z: Array, released: Array) -> Array:
        chance, gradient = self.cells(z)
        rows = (
            gradient[chance > 0]
            * np.sqrt((released / np.maximum(chance, 1e-100))[chance > 0])[:, None]
        )
        return rows.T @ rows

    def information(self, z: Array) -> Array:
        """Give the expected information, given the numbers released."""
        return self._information(z, self._released)

    def unit_information(self, z: Array) -> Array:
        """Give the expected information if every release had been of one bird."""
        return self._information(z, np.ones(len(self._released)))

    def binding(self, z: Array) -> Array:
        """Give the gradients of f + g and f + S where they have reached 1 with neither at 0."""
        rows = np.vstack(
            [room.gradient[free & (room.value < 1e-6)] for room, free in self._paths(z).slack]
        )
        return rows[np.abs(rows).max(axis=1, initial=0) > 1e-5]

    def _with_ghosts(self, z: Array) -> Array:
        """Take the E step: the counts expected if ghosts could be seen."""
        paths, counts = self._paths(z), self.counts.copy()
        gone, ghost_gone = ([node.value for node in p.gone] for p in (paths, self._paths(z, True)))
        lives, keeps, seen, found = (
            rate.value for i in range(4) if (rate := self.rate(self._chunk, i, z)) is not None
        )
        # Birds past their last real observation, each over the chance of that being its last.
        collared, bare = counts[NEVER, 0] / np.maximum(paths.cells[NEVER, 0].value, 1e-130), 0.0
        for t in range(counts.shape[1]):
            sighted = counts[SIGHTED, t] / np.maximum(gone[t], 1e-130)
            counts[SIGHTED, t], counts[GHOST, t] = (
                sighted * ghost_gone[t],
                bare * seen[t] * ghost_gone[t],
            )
            onward = (sighted + collared * (1 - found[t] - seen[t])) * lives[t] / (1 - found[t])
            collared, bare = onward * keeps[t], onward * (1 - keeps[t]) + bare * lives[t]
        counts[NEVER, 0] = np.maximum(self._released - counts[:NEVER].sum(axis=(0, 1)), 0)
        return counts

    def em(self, z: Array, maxiter: int, callback: Callback, n_starts: int | None) -> Optimum:
        """Run Kremers' EM algorithm until it gains no more; Newton steps then add the last digits.

        The M step is numerical, so that it serves any formulas and keeps to the limits. For the
        paper's model it gives the paper's closed form.
        """
        reached = self.evaluate(z, 0).value
        for iteration in range(1, maxiter + 1):
            counts = self._with_ghosts(z)
            z = maximise(
                lambda z, counts=counts: self._loglike(z, 2, BARRIERS[-1], counts, True),  # type: ignore[misc]
                z,
                self.metric,
                damping=1e-9,
                tolerance=1e-6,
                maxiter=30,
            ).z
            before, reached = reached, self.evaluate(z, 0).value
            if callback is not None:
                callback(z)
            if reached - before < 1e-11 * abs(reached):
                return best_optimum(self, z, n_starts=n_starts)._replace(iterations=iteration)
        return Optimum(z, self.evaluate(z), False, maxiter)
