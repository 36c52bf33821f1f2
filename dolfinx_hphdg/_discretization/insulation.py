"""Finds the insulators of Maxwell's equations on a mesh, and reports on solves beside them."""

from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from .._base.arrays import TINY
from .._base.errors import AssumptionWarning, SolverWarning, warn
from .._base.parallel import all_reduce, anywhere
from .._compiler.integrals import Domain, Integral
from .._compiler.kernel import Kernel
from .._compiler.symbols import Number
from .._condensation.assembler import Assembler, Table
from .._equations.insulators import NO_CONDUCTIVITY
from .._formulation.formulation import Formulation, compiled_once
from .._solvers.gauge import Gauge, Gauged

# The added conductivity, over `_least_eigenvalue`. A larger one takes more solves to remove. But on
# other cells than straight simplices some fields are all but gradients, and it keeps them out of u.
_ADDED, _ADDED_IF_CURVED = 0.02, 0.5
_WEAK = 1e-4  # Beside an insulator, a conductor below this fraction of it is treated as one too.
_BESIDE_CONDUCTORS = 1e-2  # The added conductivity's largest ratio to any other conductor's
_FLOOR = 1e-3  # Its least ratio to its own largest value
_STIFFNESS = 2.5  # The true least eigenvalue of a box with one wall, over `_least_eigenvalue`
_NOTICEABLE = 0.02  # A fraction of the source or of the field that is more than the mesh's error


class _Compiled(NamedTuple):
    """The kernels and terms of the gauge. Each reads `limit`, or does not depend on it."""

    limit: Number
    permeability: Kernel  # μ^(d/2)
    largest: Kernel  # |c| up to the limit
    resistivity: Kernel  # 1 / |c| beyond the limit
    weighted: list[Integral]  # The mass matrix with `Insulators.weight`
    uniform: list[Integral]  # The mass matrix up to the limit


def find_gauge(formulation: Formulation, assembler: Assembler) -> Gauge | None:
    """The conductivity to add for the present data, or None without insulators. Collective.

    It is a multiple of c in the insulators and the weak conductors, so that it shapes the field as
    c does. Where that multiple would still be negligible, a uniform floor is added too.
    """
    if formulation.system.insulators is None:
        return None
    sampler = assembler.sampler
    negligible = sampler.largest(_negligible_size(formulation))
    if not negligible:
        return None
    compiled = _compiled(formulation)

    def set_limit(limit: float, kernel: Kernel) -> Kernel:
        compiled.limit.value = limit
        sampler.forget(kernel, {compiled.limit})
        return kernel

    def tables(integrals: list[Integral], limit: float, size: float) -> list[Table]:
        for integral in integrals:
            set_limit(limit, integral.kernel)
        return [replace(t, values=size * t.values) for t in map(assembler.table, integrals)]

    eigenvalue = _least_eigenvalue(assembler, compiled.permeability)
    limit = max(_WEAK * eigenvalue, 2 * negligible)
    forest = assembler.space.forest
    is_curved = not forest.cell.is_simplex or anywhere(forest.comm, ~forest.geometry.affine)
    size = min(
        (_ADDED_IF_CURVED if is_curved else _ADDED) * eigenvalue,
        _BESIDE_CONDUCTORS / (sampler.largest(set_limit(limit, compiled.resistivity)) + TINY),
    )
    largest = sampler.largest(set_limit(limit, compiled.largest))
    stiffness = _STIFFNESS * eigenvalue / size
    if largest <= NO_CONDUCTIVITY:
        return Gauge(assembler.space, tables(compiled.uniform, limit, size), [], stiffness)
    weighted, floor = tables(compiled.weighted, limit, size), []
    if sampler.largest(set_limit(_FLOOR * largest, compiled.largest)):
        floor = tables(compiled.uniform, _FLOOR * largest, _FLOOR * size)
    return Gauge(assembler.space, weighted, floor, stiffness)


def warn_of_gauge(gauged: Gauged, comm: Any) -> None:
    """Warn if a source in an insulator has a divergence, or its field is uncertain."""
    if gauged.left_out > _NOTICEABLE:
        text = (
            "Where the conductivity is zero or negligible, a source must have no divergence, and "
            f"must not end on a natural boundary. About {gauged.left_out:.0%} of this one is a "
            "gradient, and was left out. Close the current's loop, or fit the mesh to it."
        )
        warn(text, AssumptionWarning, comm)
    elif gauged.unsettled > _NOTICEABLE:
        text = (
            f"About {gauged.unsettled:.0%} of u in the insulators could not be told from a "
            "gradient, and may be wrong; its curl is far less affected. The usual causes are "
            "curved cells that are too coarse, and a conductivity that fades out gradually."
        )
        warn(text, SolverWarning, comm)


def _least_eigenvalue(assembler: Assembler, permeability: Kernel) -> float:
    """About a tenth of the least eigenvalue of curl(curl u / μ), or less.

    By Sobolev's inequality, iron counts by the mean of μ^(d/2), and not by the largest μ.
    """
    forest, dim = assembler.space.forest, assembler.space.forest.cell.dim
    mean = assembler.space.total(assembler.integrals(Domain(on_sides=False), permeability))
    x = forest.geometry.nodes.reshape(-1, dim)
    ends = all_reduce(forest.comm, [y.max(axis=0, initial=-np.inf) for y in (x, -x)], MPI.MAX)
    return float(1 / (ends.sum(axis=0).max() ** 2 * (mean / forest.start.volume) ** (2 / dim)))


@compiled_once
def _negligible_size(formulation: Formulation) -> Kernel:
    assert formulation.system.insulators is not None
    return formulation.kernel(formulation.system.insulators.negligible_size)


@compiled_once
def _compiled(formulation: Formulation) -> _Compiled:
    system, insulators = formulation.system, formulation.system.insulators
    assert insulators is not None
    u, v = system.arguments.trials[system.name], system.arguments.tests[system.name]
    limit, size = Number(system.mesh, 0), insulators.size
    weighted, uniform = (
        formulation.compile_in_cells([ufl.inner(weight * u, v)], 2, "the coefficients")
        for weight in (insulators.weight(limit), insulators.where(limit, 1))
    )
    return _Compiled(
        limit,
        formulation.kernel(ufl.real(insulators.permeability ** (formulation.dim / 2))),
        formulation.kernel(insulators.where(limit, size)),
        formulation.kernel(insulators.where(limit, 0, 1 / size)),
        weighted,
        uniform,
    )
