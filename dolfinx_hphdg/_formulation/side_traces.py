"""Conditions under which a cell sees another trace than its mortar's, such as a periodic jump.

A *mortar* is the overlap of two facets, and a *side* is one cell's view of it. Here a form is
*affine*: a − L as one set of terms. The *base* is the affine form on all cells' boundaries.
"""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._compiler.algebra import TEST, TRIAL, Vector, dot, factors, jets, solve, substitute
from .._compiler.expansion import Expansion
from .._compiler.layout import Field
from .._compiler.symbols import Expr
from .._compiler.terms import NO_ARGUMENT, ONE, Terms, add, scaled


@dataclass(frozen=True, eq=False)
class SideTrace:
    """A change of one trace field on the facets in `region`. `name` is for messages."""

    name: str
    region: Array
    field: Field

    @property
    def joins(self) -> bool:
        """Whether the change is part of how cells are joined, and not a condition on them."""
        return True

    def trace(self, expansion: Expansion, base: Terms) -> Vector:
        """What the cell sees of each component of the trace."""
        raise NotImplementedError

    def change(self, expansion: Expansion, terms: Terms, is_base: bool) -> Terms:
        """The terms to add to `terms`, which are the base or another integral on these sides."""
        raise NotImplementedError

    def _vector(self, expansion: Expansion, value: Expr) -> Vector:
        entries = expansion.entries(value)
        if self.field.is_covariant:
            rows = (
                np.arange((expansion.dim - 1) * expansion.dim).reshape(-1, expansion.dim).tolist()
            )
            return [dot(entries, [expansion.read("tangents", k) for k in row]) for row in rows]
        return [entries[k] for k in np.unique(self.field.components, return_index=True)[1]]

    def _stabilization(self, base: Terms) -> list[Vector]:
        """T: the matrix between the trace's test and trial functions, as [test][trial]."""
        indices = self.field.real_indices
        return [factors(row, TRIAL, indices) for row in factors(base, TEST, indices)]


@dataclass(frozen=True, eq=False)
class Substituted(SideTrace):
    """The cell has the expressions `trial` and `test` in place of the trace's.

    `fixed` is the part of the trial function that no cell sees, less its prescribed value, and the
    same part of the test function. The stabilisation holds that part at its value.
    """

    trial: Expr
    test: Expr
    fixed: tuple[Expr, Expr] | None = None

    @property
    def joins(self) -> bool:
        return self.fixed is None

    def trace(self, expansion: Expansion, base: Terms) -> Vector:
        return self._vector(expansion, self.trial)

    def change(self, expansion: Expansion, terms: Terms, is_base: bool) -> Terms:
        indices = self.field.real_indices
        changed = substitute(terms, TRIAL, indices, self._vector(expansion, self.trial))
        changed = substitute(changed, TEST, indices, self._vector(expansion, self.test))
        if is_base and self.fixed is not None:
            trial, test = (self._vector(expansion, part) for part in self.fixed)
            penalty = dot([dot(row, trial) for row in self._stabilization(terms)], test)
            changed = add(changed, penalty)
        return add(changed, scaled(terms, -1))


@dataclass(frozen=True, eq=False)
class Resistive(SideTrace):
    """Half of a resistance lies between the mortar's trace and each cell's, which is eliminated.

    `resistance` is a matrix, or None for a crack.
    """

    resistance: Expr | None

    def trace(self, expansion: Expansion, base: Terms) -> Vector:
        return list(map(add, jets(TRIAL, self.field.real_indices), self._drop(expansion, base)))

    def change(self, expansion: Expansion, terms: Terms, is_base: bool) -> Terms:
        if not is_base:
            return {}
        indices, drop = self.field.real_indices, self._drop(expansion, terms)
        added = dot(factors(terms, TRIAL, indices), drop)
        if self.resistance is not None:
            return added
        # Nothing passes a crack, so the mortar's trace is made the mean of the two sides'.
        mean = dot([dot(row, drop) for row in self._stabilization(terms)], jets(TEST, indices))
        return add(added, scaled(mean, -1))

    def _drop(self, expansion: Expansion, base: Terms) -> Vector:
        """The cell's trace less the mortar's: δ = R F / 2, where the flux F is F₀ − T δ."""
        T, count = self._stabilization(base), len(self.field.real_indices)
        flux = [scaled(row, -1) for row in factors(base, TEST, self.field.real_indices)]
        if self.resistance is None:
            return solve(T, flux)
        entries = [scaled(entry, 0.5) for entry in expansion.entries(self.resistance)]
        half = [entries[i * count :][:count] for i in range(count)]
        columns = [[row[j] for row in half] for j in range(count)]
        matrix = [[dot(row, column) for column in columns] for row in T]
        for k in range(count):
            matrix[k][k] = add(matrix[k][k], {NO_ARGUMENT: (1.0, ONE)})
        flux_across = solve(matrix, flux)
        return [dot(row, flux_across) for row in half]
