"""Chooses quadrature, and turns integrals into tables, loads and numbers."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, distinct, ranges
from .._base.parallel import collective
from .._compiler.integrals import Domain, Integral
from .._compiler.kernel import Kernel
from .._kernels import Struct, call
from .._mesh.points import Points
from .sampler import Sampler
from .space import Space

_EXTRA_ORDER = 4
_DENSE_POINTS = 1 << 18


@dataclass(frozen=True)
class Quadrature:
    """How finely to integrate.

    Attributes:
        degree: The user's quadrature degree. It is raised to twice a cell's degree.
        dense: Whether to sample varying data at some `_DENSE_POINTS` across the domain, however
            coarse the mesh, so that narrow features show.
        extra: What to add to every order.
    """

    degree: int | None = None
    dense: bool = False
    extra: int = 0


@dataclass(frozen=True, eq=False)
class Table:
    """An integral with its columns at its points."""

    integral: Integral
    points: Points
    values: Array

    def struct(self, space: Space) -> Struct:
        """The C view."""
        terms = self.integral.terms
        derivatives = bool(terms["test_derivative"].any() or terms["trial_derivative"].any())
        return Struct(
            "hdg_table",
            points=self.points.struct(space.top_degree, derivatives),
            num_terms=len(terms),
            num_columns=self.values.shape[1],
            terms=terms,
            values=self.values,
        )


class Assembler:
    """Evaluates integrals on one space. Every method is collective."""

    def __init__(self, space: Space, sampler: Sampler, quadrature: Quadrature) -> None:
        self.space, self.sampler, self.quadrature = space, sampler, quadrature

    def points(
        self, domain: Domain, kernel: Kernel, order: int | None = None, single: bool = False
    ) -> Points:
        """Prepare a kernel, and choose its points.

        With `single`, values that are constant on a cell, or everywhere, get one point there.
        """
        space, hp, skeleton = self.space, self.space.hp, self.space.skeleton
        self.sampler.prepare(kernel)
        degrees, affine = hp.degrees, hp._geometry.affine
        dense = self.quadrature.dense and kernel.varies and order is None
        least = self._dense_orders() if dense else None
        if domain.on_sides:
            # Both sides of a mortar get the same rule, or their fluxes would not cancel.
            degrees, affine = space.mortar_degrees[skeleton.side_mortar], affine[skeleton.side_cell]
            if least is not None:
                least = skeleton.reduce(least[skeleton.side_cell], np.maximum)[skeleton.side_mortar]
        orders = 2 * (degrees + space.lead)
        order = self.quadrature.degree if order is None else order
        if order is not None:
            orders = np.maximum(orders, order)
        else:
            orders += max(_EXTRA_ORDER, kernel.data_degree) + 2 * (hp._geometry.degree - 1)
        orders += self.quadrature.extra
        if least is not None:
            # Another degree gets other points, so that enrichment shows the quadrature's error.
            orders = np.maximum(orders, least + 2 * degrees)
        if single and not kernel.varies:
            orders[affine] = 0
        if domain.part is None:
            orders = orders[:1] if single and kernel.is_uniform else orders
            return hp._points(domain.on_sides, np.arange(len(orders), dtype=np.int32), orders)
        items = self.sampler.regions.items(hp, domain.part)
        return hp._points(domain.on_sides, items, orders[items])

    def _dense_orders(self) -> Array:
        hp = self.space.hp
        along = (_DENSE_POINTS * hp._volumes / hp._domain_volume) ** (1 / hp._cell.dim)
        return (2 * 2 ** np.clip(np.rint(np.log2(along)), 0, 8) - 1).astype(np.int32)

    def table(self, integral: Integral) -> Table:
        """The table of an integral of the bilinear form."""
        points = self.points(integral.domain, integral.kernel, integral.order, single=True)
        with collective(self.space.comm):
            values = np.empty((points.size, len(integral.kernel.outputs)))
            for where, _, part in self.sampler.sample(integral.kernel, points):
                values[where] = part
        return Table(integral, points, values)

    def load(self, integrals: list[Integral]) -> Array:
        """The vector of a linear form."""
        space, load = self.space, np.zeros(self.space.size)
        for integral in integrals:
            points = self.points(integral.domain, integral.kernel, integral.order)
            with collective(space.comm):
                for _, part, values in self.sampler.sample(integral.kernel, points):
                    table = Table(integral, part, values).struct(space)
                    call("hdg_integrate", space.struct_for([integral]), table, load)
        return load

    def integrals(self, domain: Domain, kernel: Kernel, order: int | None = None) -> Array:
        """The integral of a kernel's one column over each cell or side; zero outside `domain`."""
        skeleton = self.space.skeleton
        result = np.zeros(len(skeleton.side_cell if domain.on_sides else self.space.hp.degrees))
        points = self.points(domain, kernel, order)
        with collective(self.space.comm):
            for _, part, values in self.sampler.sample(kernel, points):
                result[part.items] = part.sum(values[:, 0] * part.map("measure")["measure"][0])
        return result

    def project(self, domain: Domain, kernel: Kernel, components: list[int], state: Array) -> Array:
        """Set trace components to the L2 projection of a kernel's columns. Returns the indices."""
        space, points = self.space, self.points(domain, kernel)
        written = [np.empty(0, dtype=np.int64)]
        with collective(space.comm):
            for _, part, values in self.sampler.sample(kernel, points):
                weights = part.weights * part.map("measure")["measure"][0]
                mortars = space.skeleton.side_mortar[part.items]
                degrees = space.mortar_degrees[mortars] + space.layout.offsets[components[0]]
                for key in distinct(part.orders * 32 + degrees):
                    chosen = np.flatnonzero(part.orders * 32 + degrees == key)
                    at = ranges(part.start[chosen], part.counts[chosen]).reshape(len(chosen), -1)
                    basis = part.shape.tabulate(key % 32, part.shape.quadrature(key // 32)[0])[0]
                    tests = basis.T * weights[at][:, None, :]
                    coefficients = np.linalg.solve(tests @ basis, tests @ values[at])
                    for k, component in enumerate(components):
                        written.append(ranges(*space.extents(component, mortars[chosen])))
                        state[written[-1]] = coefficients[:, :, k].ravel()
        return np.concatenate(written)
