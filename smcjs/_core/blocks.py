"""The chain rule from cells to coefficients, for one chunk of strata.

A block is one rate's design on a chunk. It keeps only the `columns` that are non-zero there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smcjs._core.arrays import Array
from smcjs._core.kernel import TINY, Curvature


class DenseBlock(NamedTuple):
    """The design written out: the general case."""

    matrix: Array  # (intervals, strata, columns)
    columns: Array

    @property
    def flat(self) -> Array:
        """The design with a row for each cell."""
        n_intervals, n_strata, width = self.matrix.shape
        return self.matrix.reshape(n_intervals * n_strata, width)

    def predictor(self, params: Array) -> Array:
        """Give the linear predictor by cell."""
        return (self.flat @ params[self.columns]).reshape(self.matrix.shape[:2])

    def gradient(self, cells: Array) -> Array:
        """Give X' cells."""
        return cells.ravel() @ self.flat

    def gradient_rows(self, cells: Array, strata: Array) -> Array:
        """Give X' cells apart for each column of `cells`, which belong to these strata."""
        return np.einsum("ts,tsj->sj", cells, self.matrix[:, strata])

    def gram(self, weight: Array) -> Array:
        """Give X' diag(weight) X."""
        return self.flat.T @ (self.flat * weight.reshape(-1, 1))

    def root(self, free: Array) -> Array:
        """Give a matrix with the same R factor as the free cells' rows."""
        return self.matrix[free]

    def rebased(self, change: Array, columns: Array) -> DenseBlock:
        """Multiply by `change`."""
        shape = (*self.matrix.shape[:2], len(columns))
        return DenseBlock((self.flat @ change).reshape(shape), columns)


class SharedBlock(NamedTuple):
    """A design whose rows at interval t are carriers[t]' loadings[t].

    The carriers are the constant and the individual covariates. They are few, so the work for
    each stratum does not grow with the number of columns.
    """

    carriers: Array  # (intervals or 1, carriers, strata or 1)
    loadings: Array  # (intervals, carriers, columns)
    columns: Array

    @classmethod
    def orthonormal(cls, carriers: Array, loadings: Array, columns: Array) -> SharedBlock:
        """Start from (intervals, strata, carriers), freed of scale and collinearity."""
        q, r = np.linalg.qr(carriers)
        return cls(np.ascontiguousarray(q.transpose(0, 2, 1)), r @ loadings, columns)

    def predictor(self, params: Array) -> Array:
        """Give the linear predictor by cell, with one column if the strata are alike."""
        weights = self.loadings @ params[self.columns]
        if len(self.carriers) == 1:
            return weights @ self.carriers[0]
        return (weights[:, None] @ self.carriers)[:, 0]

    def gradient(self, cells: Array) -> Array:
        """Give X' cells."""
        if self.carriers.shape[2] == 1:
            cells = cells.sum(axis=1, keepdims=True)
        sums = self.carriers @ cells[:, :, None]
        return sums.ravel() @ self.loadings.reshape(sums.size, len(self.columns))

    def gradient_rows(self, cells: Array, strata: Array) -> Array:
        """Give X' cells apart for each column of `cells`, which belong to these strata."""
        carriers = self.carriers if self.carriers.shape[2] == 1 else self.carriers[:, :, strata]
        return np.tensordot(carriers * cells[:, None], self.loadings, axes=([0, 1], [0, 1]))

    def gram(self, weight: Array) -> Array:
        """Give X' diag(weight) X."""
        weighted = _moments(self, self, weight) @ self.loadings
        return np.tensordot(self.loadings, weighted, axes=([0, 1], [0, 1]))

    def root(self, free: Array) -> Array:
        """Give a matrix with the same R factor as the free cells' rows."""
        values, vectors = np.linalg.eigh(_moments(self, self, free.astype(float)))
        lengths = np.sqrt(np.where(values > 1e-12, values, 0))
        return np.concatenate((vectors * lengths[:, None]).transpose(0, 2, 1) @ self.loadings)

    def rebased(self, change: Array, columns: Array) -> SharedBlock:
        """Multiply by `change`."""
        return SharedBlock(self.carriers, self.loadings @ change, columns)


Block = DenseBlock | SharedBlock


def hessian(blocks: Sequence[Block], curvature: Curvature) -> Array:
    """Give the Hessian by the columns of phi's block and then p's."""
    phi, p = blocks
    if isinstance(phi, DenseBlock) and isinstance(p, DenseBlock):
        half = _dense_half(phi, p, curvature)
    else:
        assert isinstance(phi, SharedBlock) and isinstance(p, SharedBlock)
        half = _shared_half(phi, p, curvature)
    return half + half.T


def _dense_half(phi: DenseBlock, p: DenseBlock, c: Curvature) -> Array:
    n_intervals, n_strata, split = phi.matrix.shape
    late = [phi.matrix * c.late[0][:, :, None], p.matrix * c.late[1][:, :, None]]
    later = _sums_ahead(np.concatenate(late, axis=2), c.unseen)
    later = later.reshape(n_intervals * n_strata, later.shape[2])

    x_phi, x_p = phi.flat, p.flat
    upper = later * c.early[0].reshape(-1, 1)
    upper[:, :split] += x_phi * (c.own[0].reshape(-1, 1) / 2)
    upper[:, split:] += x_p * c.mixed.reshape(-1, 1)
    later *= c.early[1].reshape(-1, 1)
    later[:, split:] += x_p * (c.own[1].reshape(-1, 1) / 2)
    return np.concatenate([x_phi.T @ upper, x_p.T @ later])


def _sums_ahead(rows: Array, unseen: Array) -> Array:
    """For each t, sum rows[u] over u > t, each times the chance of passing unseen in between."""
    n_intervals, n_strata = unseen.shape
    if n_strata <= 4:  # then a matrix product beats a Python loop over intervals
        ahead = np.arange(n_intervals) > np.arange(n_intervals)[:, None]
        carry = np.ones((n_strata, n_intervals, n_intervals))
        np.cumprod(np.where(ahead, unseen.T[:, None], 1)[:, :, :-1], axis=2, out=carry[:, :, 1:])
        carry *= ahead & (carry > TINY)  # subnormal numbers are slow
        return (carry @ rows.transpose(1, 0, 2)).transpose(1, 0, 2)
    sums = np.zeros_like(rows)
    sums[:-1] = rows[1:]
    for t in range(n_intervals - 3, -1, -1):
        sums[t] += unseen[t + 1, :, None] * sums[t + 1]
    return sums


def _shared_half(phi: SharedBlock, p: SharedBlock, c: Curvature) -> Array:
    n_intervals, n_strata = c.mixed.shape
    split, width = phi.loadings.shape[1], len(phi.columns)
    m = split + p.loadings.shape[1]
    early, late = np.empty((2, n_intervals, m, n_strata))
    for out, pair in ((early, c.early), (late, c.late)):
        np.multiply(phi.carriers, pair[0][:, None], out=out[:, :split])
        np.multiply(p.carriers, pair[1][:, None], out=out[:, split:])

    # Carrying `late` back one interval at a time needs no division, so p = 1 does no harm.
    inner = np.zeros((n_intervals, m, n_intervals * m))
    late = late.reshape(n_intervals * m, n_strata)
    for t in range(n_intervals - 2, -1, -1):
        tail = late[(t + 1) * m :]
        inner[t, :, (t + 1) * m :] = early[t] @ tail.T
        if t:
            tail *= c.unseen[t]
    same = np.zeros((n_intervals, m, m))
    same[:, :split, :split] = _moments(phi, phi, c.own[0]) / 2
    same[:, :split, split:] = _moments(phi, p, c.mixed)
    same[:, split:, split:] = _moments(p, p, c.own[1]) / 2

    loadings = np.zeros((n_intervals, m, width + len(p.columns)))
    loadings[:, :split, :width] = phi.loadings
    loadings[:, split:, width:] = p.loadings
    flat = loadings.reshape(n_intervals * m, loadings.shape[2])
    right = inner.reshape(len(flat), len(flat)) @ flat + (same @ loadings).reshape(flat.shape)
    return flat.T @ right


def _moments(left: SharedBlock, right: SharedBlock, weight: Array) -> Array:
    """Sum weight x carrier x carrier over the strata, by interval."""
    pairs = left.carriers[:, :, None] * right.carriers[:, None]
    n, a, b, n_strata = pairs.shape
    if n_strata == 1:
        weight = weight.sum(axis=1, keepdims=True)
    if n == 1:
        return (weight @ pairs.reshape(a * b, n_strata).T).reshape(-1, a, b)
    return (pairs.reshape(n, a * b, n_strata) @ weight[:, :, None]).reshape(n, a, b)
