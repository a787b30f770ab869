"""What every likelihood here shares: rates that follow linear predictors, chunk by chunk."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smcjs._core.arrays import Array
from smcjs._core.basis import Basis
from smcjs._core.blocks import Block
from smcjs._core.kernel import TINY, Rate
from smcjs._core.links import Link


class Value(NamedTuple):
    """An objective and its derivatives; those that were not asked for are empty."""

    value: float
    gradient: Array = np.zeros(0)
    hessian: Array = np.zeros((0, 0))


@dataclass(frozen=True)
class Scale:
    """How one rate is measured."""

    link: Link
    start: float  # a likely probability over a typical interval
    generic: float  # one at which no cell's probability is vanishingly small
    length: float = 1.0  # the typical interval

    def predictor(self, probability: float) -> float:
        """Give the linear predictor for a probability over the typical interval."""
        return float(self.link.forward(np.array(probability ** (1 / self.length))))

    @cached_property
    def unit(self) -> float:
        """The change in the linear predictor that is worth about one logit."""
        return abs(self.predictor(0.8) - self.predictor(0.6)) / float(np.log(4 / 1.5))


@dataclass(frozen=True)
class Chunk:
    """Some strata, from interval `start` on."""

    strata: Array
    start: int
    blocks: tuple[Block, ...]  # by rate
    fixed: tuple[Array | None, ...]  # by rate: NaN in free cells, or None if all are free
    at_risk: Array  # (intervals, strata): about how many animals bear on each cell
    counts: Any

    def free(self, rate: int) -> Array:
        """Mark the cells that follow the linear predictor."""
        fixed = self.fixed[rate]
        return np.ones(self.at_risk.shape, dtype=bool) if fixed is None else np.isnan(fixed)


class Likelihood(ABC):
    """A log-likelihood as a function of internal coordinates z (see `Basis`).

    A chunk may be given as a function that builds it, if it is too large to keep.
    """

    def __init__(
        self,
        chunks: Sequence[Chunk | Callable[[], Chunk]],
        scales: Sequence[Scale],
        widths: Sequence[int],
        bases: Sequence[Basis] | None = None,
    ) -> None:
        def built() -> Iterator[Chunk]:
            return (chunk if isinstance(chunk, Chunk) else chunk() for chunk in chunks)

        self.scales = tuple(scales)
        self.bases = bases or [
            Basis.of(((chunk.blocks[i], chunk.free(i)) for chunk in built()), width)
            for i, width in enumerate(widths)
        ]
        self.basis = Basis.joined(self.bases)
        ends = np.cumsum([0, *(basis.outward.shape[1] for basis in self.bases)])
        self.parts = [slice(int(ends[i]), int(ends[i + 1])) for i in range(len(widths))]
        self.size = int(ends[-1])
        self._chunks = [self._rebased(c) if isinstance(c, Chunk) else c for c in chunks]

    def _rebased(self, chunk: Chunk) -> Chunk:
        blocks = []
        for basis, part, block in zip(self.bases, self.parts, chunk.blocks, strict=True):
            block = basis.rebase(block)
            blocks.append(block._replace(columns=block.columns + part.start))
        return replace(chunk, blocks=tuple(blocks))

    def chunks(self) -> Iterator[Chunk]:
        """Yield the chunks, whose blocks index z."""
        for chunk in self._chunks:
            yield chunk if isinstance(chunk, Chunk) else self._rebased(chunk())

    @abstractmethod
    def evaluate(self, z: Array, order: int = 2, barrier: float = 0.0) -> Value:
        """Give ln L, plus `barrier` times the log distance to each limit; -inf outside them."""

    @abstractmethod
    def information(self, z: Array) -> Array:
        """Give the expected information, given the numbers released."""

    @abstractmethod
    def unit_information(self, z: Array) -> Array:
        """Give the expected information if every release had been of one animal."""

    @property
    def limited(self) -> bool:
        """Whether some coordinates give no probabilities."""
        return any(scale.link.limited for scale in self.scales)

    def binding(self, z: Array) -> Array:
        """Give, as rows, the gradients of the limits that tie rates together and are reached."""
        return np.zeros((0, self.size))

    def rate(self, chunk: Chunk, i: int, z: Array) -> Rate | None:
        """Give rate i per unit of time, or None if it is out of range."""
        link, fixed = self.scales[i].link, chunk.fixed[i]
        eta = chunk.blocks[i].predictor(z)
        if link.limited:
            outside = (eta < link.low - 1e-13) | (eta > link.high + 1e-13)
            if (outside & chunk.free(i)).any():
                return None
        rate = link.rate(eta)
        if fixed is None:
            return rate
        free = np.isnan(fixed)
        return Rate(
            np.where(free, rate.value, np.maximum(fixed, TINY)),
            np.where(free, rate.complement, np.maximum(1 - fixed, TINY)),
            rate.slope * free,
            rate.bend * free,
        )

    def add_barrier(self, total: Sum, chunk: Chunk, rates: Sequence[Rate], weight: float) -> None:
        """Add the barrier that keeps identity and log links in range."""
        for i, (scale, rate) in enumerate(zip(self.scales, rates, strict=True)):
            if scale.link.limited:
                cells = weight * chunk.free(i)
                total.add_logs(chunk.blocks[i], rate, cells * (scale.link.low == 0), cells)

    def gram(self, weight: Callable[[Chunk, int], Array]) -> Array:
        """Give X' diag(weight) X over the free cells, in logit-like units."""
        total = Sum(self.size, 2)
        for chunk in self.chunks():
            for i, (scale, block) in enumerate(zip(self.scales, chunk.blocks, strict=True)):
                if (cells := weight(chunk, i) * chunk.free(i) / scale.unit**2).any():
                    total.add_hessian(block.columns, block.gram(cells))
        return total.hessian

    @cached_property
    def metric(self) -> Array:
        """The mean squared change of the linear predictors, times the animals at risk."""
        return self.gram(lambda chunk, i: chunk.at_risk)

    @cached_property
    def n_cells(self) -> int:
        """The number of cells."""
        return sum(chunk.at_risk.size for chunk in self.chunks())

    @cached_property
    def _constant(self) -> Array:
        """The coordinates that come closest to a linear predictor of 1 everywhere."""
        total = Sum(self.size, 1)
        for chunk in self.chunks():
            for i, (scale, block) in enumerate(zip(self.scales, chunk.blocks, strict=True)):
                total.add_gradient(block, chunk.at_risk * chunk.free(i) / scale.unit**2)
        return np.linalg.solve(self.metric, total.gradient)

    def level(self, probabilities: Sequence[float]) -> Array:
        """Find coordinates in range that give about one probability to each rate."""
        for power in (1.0, 2.0, 8.0, 64.0):
            z = self._constant.copy()
            for scale, part, probability in zip(
                self.scales, self.parts, probabilities, strict=True
            ):
                z[part] *= scale.predictor(probability**power)
            if self.allows(z):
                return z
        raise ValueError(
            "No starting values were found that keep every probability between 0 and 1. "
            "Give the formula an intercept, or use the logit link."
        )

    def allows(self, z: Array) -> bool:
        """Tell whether all probabilities are in range."""
        return not self.limited or bool(np.isfinite(self.evaluate(z, 0).value))

    @cached_property
    def start(self) -> Array:
        """Starting values."""
        return self.level([scale.start for scale in self.scales])

    def generic(self) -> Array:
        """Give an interior point with no special structure."""
        centre = self.level([scale.generic for scale in self.scales])
        return self.jitter(centre, np.random.default_rng(1992), 1.0)

    def jitter(self, z: Array, rng: np.random.Generator, size: float) -> Array:
        """Move at random, within range, by at most `size` logits in any cell."""
        move = rng.uniform(0.3, 1, self.size) * rng.choice([-1, 1], self.size)
        for part, most in zip(self.parts, self.reach(move), strict=True):
            move[part] *= size / max(most, 1e-300)
        while not self.allows(z + move):
            move /= 2
        return z + move

    def reach(self, move: Array) -> Array:
        """Give the most that a move changes any cell of each rate, in logit-like units."""
        most = np.zeros(len(self.scales))
        for chunk in self.chunks():
            for i, block in enumerate(chunk.blocks):
                most[i] = max(most[i], np.abs(block.predictor(move) * chunk.free(i)).max())
        return most / [scale.unit for scale in self.scales]

    def extreme(self, chunk: Chunk, i: int, z: Array) -> Array:
        """Mark the free cells whose probability is all but 0 or 1."""
        scale = self.scales[i]
        rate = scale.link.rate(chunk.blocks[i].predictor(z))
        return near_edge(scale, rate) & chunk.free(i)


def near_edge(scale: Scale, rate: Rate) -> Array:
    """Mark probabilities that, over a typical interval, are all but 0 or 1."""
    edge = 1e-4 if scale.link.asymptotic else 1e-5
    return (rate.value < edge ** (1 / scale.length)) | (rate.complement * scale.length < edge)


class Sum:
    """Adds up the chunks' parts of an objective, to the order asked for."""

    def __init__(self, size: int, order: int) -> None:
        self.order, self.value = order, 0.0
        self.gradient = np.zeros(size if order else 0)
        self.hessian = np.zeros((size, size) if order == 2 else (0, 0))

    def add(self, value: float) -> None:
        """Add to the value."""
        self.value += float(value)

    def add_gradient(self, block: Block, cells: Array) -> None:
        """Add X' cells."""
        if self.order:
            self.gradient[block.columns] += block.gradient(cells)

    def add_hessian(self, columns: Array, part: Array) -> None:
        """Add a square part; `columns` increase."""
        if self.order < 2 or not len(columns):
            return
        first, last = columns[0], columns[-1] + 1
        if last - first == len(columns):
            self.hessian[first:last, first:last] += part
        else:
            self.hessian[columns[:, None], columns] += part

    def add_logs(self, block: Block, rate: Rate, from_zero: Array, from_one: Array) -> None:
        """Add `from_zero` times ln(probability), and `from_one` times ln(1 - probability)."""
        for weight, distance, sign in ((from_zero, rate.value, 1), (from_one, rate.complement, -1)):
            if not weight.any():
                continue
            relative = sign * rate.slope / distance
            self.add((weight * np.log(distance)).sum())
            self.add_gradient(block, weight * relative)
            bend = weight * (sign * rate.bend / distance - relative**2)
            self.add_hessian(block.columns, block.gram(bend))

    def result(self) -> Value:
        """Give the sums."""
        return Value(self.value, self.gradient, self.hessian)
