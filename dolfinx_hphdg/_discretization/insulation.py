"""Finds the insulators of Maxwell's equations on a mesh, and reports on solves beside them."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from .._base.arrays import TINY
from .._base.errors import AssumptionWarning, SolverWarning, warn
from .._base.parallel import all_reduce, anywhere
from .._compiler.integrals import Domain, Integral
from .._compiler.kernel import Kernel
from .._condensation.assembler import Assembler, Table
from .._formulation.formulation import Formulation, compiled_once
from .._solvers.gauge import Gauged

# The added conductivity, over `_least_eigenvalue`. A larger one takes more solves to remove. But on
# other cells than straight simplices some fields are all but gradients, and it keeps them out of u.
_ADDED, _ADDED_IF_CURVED = 0.02, 0.5
# Its largest ratio to the weakest conductor's, and the factor by which that may lower it
_BESIDE_CONDUCTORS, _LEAST = 1e-2, 1e-5
_NOTICEABLE = 0.02  # A fraction of the source or of the field that is more than the mesh's error


def gauge_tables(formulation: Formulation, assembler: Assembler, changed: set[Any]) -> list[Table]:
    """The table of the added conductivity, or none without insulators. Collective."""
    if formulation.system.insulators is None:
        return []
    sampler, is_insulator = assembler.sampler, _is_insulator(formulation)
    sampler.forget(is_insulator, changed)
    if not sampler.largest(is_insulator):
        return []
    term, permeability, resistivity = _added_term(formulation)
    for kernel in (term.kernel, permeability, resistivity):
        sampler.forget(kernel, changed)
    forest = assembler.space.forest
    is_curved = not forest.cell.is_simplex or anywhere(forest.comm, ~forest.geometry.affine)
    usual = (_ADDED_IF_CURVED if is_curved else _ADDED) * _least_eigenvalue(assembler, permeability)
    beside_conductors = _BESIDE_CONDUCTORS / (sampler.largest(resistivity) + TINY)
    table = assembler.table(term)
    return [replace(table, values=np.clip(beside_conductors, _LEAST * usual, usual) * table.values)]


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
            "curved cells that are too coarse, and a very weak conductor beside an insulator."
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
def _is_insulator(formulation: Formulation) -> Kernel:
    assert formulation.system.insulators is not None
    return formulation.kernel(formulation.system.insulators.where(1))


@compiled_once
def _added_term(formulation: Formulation) -> tuple[Integral, Kernel, Kernel]:
    """The term without its size, and the kernels of μ^(d/2) and of the conductors' 1 / |c|."""
    system, insulators = formulation.system, formulation.system.insulators
    assert insulators is not None
    u, v = system.arguments.trials[system.name], system.arguments.tests[system.name]
    (term,) = formulation.compile_in_cells(
        [insulators.weight * ufl.inner(u, v)], 2, "the coefficients"
    )
    power = ufl.real(insulators.permeability ** (formulation.dim / 2))
    return term, formulation.kernel(power), formulation.kernel(ufl.real(insulators.resistivity))
