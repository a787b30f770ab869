"""Exact first and second derivatives of sums, products and logarithms, by a tape.

Gradients are carried forward. One backward pass then gives each node's weight in the result, and
the Hessian is the weighted sum of the few outer products that the non-linear nodes contribute.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smcjs._numerics.arrays import Array


class Node:
    """A value for each stratum, with its gradient as (strata, parameters)."""

    __array_ufunc__ = None

    def __init__(
        self,
        tape: list[Node],
        value: Array,
        parents: Sequence[tuple[Node, Array | float]] = (),
        bend: tuple[Array, Array, Array | float] | None = None,
        gradient: Array | None = None,
    ) -> None:
        self.tape, self.value, self.parents = tape, value, parents
        self.bend = bend  # (a, b, w): the node's own second derivative is w (a b' + b a')
        if gradient is None:
            gradient = np.zeros_like(parents[0][0].gradient)
            for parent, slope in parents:
                gradient += (parent.gradient.T * slope).T
        self.gradient: Array = gradient
        self.weight: Array | float = 0.0
        tape.append(self)

    def __add__(self, other: Node) -> Node:
        return Node(self.tape, self.value + other.value, [(self, 1.0), (other, 1.0)])

    def __sub__(self, other: Node) -> Node:
        return Node(self.tape, self.value - other.value, [(self, 1.0), (other, -1.0)])

    def __mul__(self, other: Node) -> Node:
        parents = [(self, other.value), (other, self.value)]
        return Node(
            self.tape, self.value * other.value, parents, (self.gradient, other.gradient, 1.0)
        )

    def apply(self, value: Array, slope: Array, bend: Array) -> Node:
        """Apply a function, given its value and two derivatives here."""
        return Node(self.tape, value, [(self, slope)], (self.gradient, self.gradient, bend / 2))

    def reciprocal(self) -> Node:
        """Give 1 over the value."""
        value = 1 / self.value
        return self.apply(value, -(value**2), 2 * value**3)

    def weighted_log(self, weight: Array) -> Node:
        """Give weight times the logarithm, which is 0 where the weight is."""
        value = np.where(weight > 0, np.maximum(self.value, 1e-130), 1.0)
        return self.apply(weight * np.log(value), weight / value, -weight / value**2)


def hessian(terms: Sequence[Node]) -> Array:
    """Give the Hessian of the sum of some nodes over all strata. A tape allows this once."""
    for term in terms:
        term.weight += 1.0
    left, right = [], []
    for node in reversed(terms[0].tape):
        for parent, slope in node.parents:
            parent.weight = parent.weight + node.weight * slope
        if node.bend is not None:
            left.append(node.bend[0].T * (node.weight * node.bend[2]))
            right.append(node.bend[1])
    half = np.hstack(left) @ np.vstack(right)
    return half + half.T
