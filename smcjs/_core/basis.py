"""Internal coordinates, in which the columns of a design are scaled and far from collinear."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from smcjs._core.arrays import Array, r_factor
from smcjs._core.blocks import Block

# The share of a column that the earlier ones do not explain: below the first it is dropped,
# below the second it is replaced by its residual. Other columns keep their zeros.
_ALIASED, _COLLINEAR = 1e-11, 0.02


class Basis(NamedTuple):
    """The change between coefficients and internal coordinates z."""

    outward: Array  # params = outward @ z; aliased coefficients are 0
    inward: Array  # z = inward @ params gives the same linear predictor
    scale: Array  # the length of each column

    @classmethod
    def of(cls, pieces: Iterable[tuple[Block, Array]], n_columns: int) -> Basis:
        """Find it from each chunk's block and free cells, by a pivoted QR of the whole design."""
        stack = _stacked(pieces, n_columns)
        scale = np.linalg.norm(stack, axis=0)
        scale[scale == 0] = 1.0
        if not stack.any():
            return cls(np.zeros((n_columns, 0)), np.zeros((0, n_columns)), scale)
        r, order = linalg.qr(stack / scale, mode="r", pivoting=True, check_finite=False)
        share = np.abs(np.diag(r))
        rank = int((share > _ALIASED).sum())
        collinear = share[:rank] < _COLLINEAR
        square, inward = np.eye(rank), np.eye(rank, n_columns)
        if collinear.any() or rank < n_columns:
            inverse = linalg.solve_triangular(r[:rank, :rank], np.eye(rank))
            square[:, collinear] = inverse[:, collinear]
            inward[:, rank:] = inverse @ r[:rank, rank:]
            inward = linalg.solve_triangular(square, inward)
        outward = np.vstack([square, np.zeros((n_columns - rank, rank))])
        undo = np.argsort(order)
        return cls(outward[undo] / scale[:, None], inward[:, undo] * scale, scale)

    @classmethod
    def joined(cls, bases: Iterable[Basis]) -> Basis:
        """Put bases side by side."""
        outward, inward, scale = zip(*bases, strict=True)
        return cls(_diagonal(outward), _diagonal(inward), np.concatenate(scale))

    @classmethod
    def identity(cls, n: int) -> Basis:
        """Leave n columns as they are."""
        return cls(np.eye(n), np.eye(n), np.ones(n))

    def rebase(self, block: Block) -> Block:
        """Express a block in internal coordinates."""
        change = self.outward[block.columns]
        columns = np.flatnonzero(change.any(axis=0))
        return block.rebased(change[:, columns], columns)

    def aliased_part(self, contrasts: Array) -> Array:
        """Give the part of each contrast that no linear predictor determines."""
        dropped = ~self.outward.any(axis=1)
        rest = contrasts[:, dropped] - (contrasts @ self.outward) @ self.inward[:, dropped]
        return rest / self.scale[dropped]


def _diagonal(blocks: Iterable[Array]) -> Array:
    blocks = list(blocks)
    whole = np.zeros(tuple(sum(block.shape[axis] for block in blocks) for axis in (0, 1)))
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return whole


def _stacked(pieces: Iterable[tuple[Block, Array]], n_columns: int) -> Array:
    """Reduce the rows of the design to a few with the same R factor."""
    stack, height = [np.zeros((0, n_columns))], 0
    for block, free in pieces:
        rows = block.root(free)
        if len(rows) > 2 * rows.shape[1]:
            rows = r_factor(rows)
        wide = np.zeros((len(rows), n_columns))
        wide[:, block.columns] = rows
        stack.append(wide)
        height += len(wide)
        if height > 8 * n_columns + 512:
            stack, height = [r_factor(np.concatenate(stack))], n_columns
    return np.concatenate(stack)
