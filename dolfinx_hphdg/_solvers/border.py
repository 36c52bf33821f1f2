"""What a null space means for loads and solutions."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import TINY, Array
from .._mesh.parts import Parts
from .split import Split

_NOISE = 1e-5  # A floor for the computed null vectors, where they should be zero


@dataclass(frozen=True, eq=False)
class Border:
    """Arrays are [function][entry], with one function of each piece in each vector.

    Attributes:
        pieces: Over the entries of a vector.
        right, left: The null vectors of the operator, and of its transpose.
        means: The loads that take L2 products with the polynomial ones.
        is_exact: [piece]: whether compatible data are compatible on any mesh, but for quadrature.
    """

    pieces: Parts
    right: Array
    left: Array
    means: Array
    is_exact: Array

    def balanced(self, load: Array, residual: Array, transposed: bool) -> Array:
        """The load, changed so that what it leaves as `residual` can be solved for."""
        return load - self._part(self.right if transposed else self.left, self.means, residual)

    def centred(self, split: Split, transposed: bool) -> Split:
        """The solution with no mean."""
        shift = -self._part(self.means, self.left if transposed else self.right, split.state)
        return (
            Split(split.rest, (*split.levels, (None, shift))) if split.levels else split.plus(shift)
        )

    def imbalance(self, residual: Array) -> Array:
        """For each [piece][function], the product with a residual over its size."""
        pieces, sizes = self.pieces, np.abs(self.left).max(axis=0)
        sizes += _NOISE * pieces.largest(sizes)[pieces.rows]
        return pieces.sum(self.left * residual) / (
            pieces.sum(sizes * np.abs(residual))[:, None] + TINY
        )

    def _part(self, tests: Array, vectors: Array, vector: Array) -> Array:
        """The combination of the vectors that has the same products with the tests as `vector`."""
        matrices = self.pieces.products(tests, vectors)
        matrices += ~matrices.any(axis=1, keepdims=True) * np.eye(len(tests))
        weights = np.linalg.solve(matrices, self.pieces.sum(tests * vector)[:, :, None])
        return self.pieces.combine(weights[:, :, 0], vectors)
