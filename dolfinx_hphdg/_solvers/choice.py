"""Chooses between factoring the trace matrix and iterating, by what each would cost.

The rates were measured on one core. Only their ratios matter, and those vary little between
machines.
"""

from collections.abc import Callable

from .._base.parallel import anywhere
from . import methods
from .frontal import Frontal
from .matrix import TraceMatrix, usable_memory

_FLOP = 1 / 45e9  # Seconds in the frontal solver
_FACTOR_ENTRY = 6e-9  # Seconds to obtain, fill and use one entry of its factors
_MATRIX_ENTRY = {1: 1.0, 2: 45e-9, 3: 70e-9}  # Seconds for all iterations, by dimension
_ITERATION_SETUP = 5e-3  # Seconds
# By dimension, the unknowns up to which a plan is worth making, and up to which MUMPS is faster
# than iterating
_PLANNED_UP_TO = {1: float("inf"), 2: 150_000, 3: 100_000}
_MUMPS_UP_TO = {1: float("inf"), 2: 30_000, 3: 5_000}
_MAX_ANISOTROPY = 100  # Iterations grow with its root, and above this factoring is faster.
_ONE_WAY = 0.9  # The asymmetry of pure transport is 1.


def choose(
    trace: TraceMatrix, anisotropy: Callable[[], float | None], plain: bool
) -> tuple[methods.Method, Frontal | None]:
    """The method, and a frontal solver to try before it.

    Args:
        trace: The matrix.
        anisotropy: Gives that of the coefficients, or None unless the system is elliptic.
        plain: Whether the user has given no PETSc options, which only PETSc's solvers would heed.
    """
    space, dim = trace.space, trace.space.forest.cell.dim
    is_small = space.num_dofs <= _MUMPS_UP_TO[dim]
    method = methods.direct if is_small else _iteration(trace, anisotropy)
    must_factor = method is methods.direct
    if (
        not plain
        or space.comm.size > 1
        or not (must_factor or space.num_dofs <= _PLANNED_UP_TO[dim])
    ):
        return method, None
    frontal = Frontal(trace)
    factoring = frontal.flops * _FLOP + frontal.doubles * _FACTOR_ENTRY
    iterating = _ITERATION_SETUP + len(trace.members["values"]) * _MATRIX_ENTRY[dim]
    if 8 * frontal.doubles < usable_memory() / 2 and (must_factor or factoring < iterating):
        return methods.direct, frontal
    return method, None


def _iteration(trace: TraceMatrix, anisotropy: Callable[[], float | None]) -> methods.Method:
    """The one that suits the problem, or else the direct solver."""
    space, dim = trace.space, trace.space.forest.cell.dim
    if dim == 2 and space.layout.num_components > space.layout.num_cell_components + 1:
        return methods.direct
    ratio = anisotropy()
    if ratio is None:
        # In 2D factoring is cheap, and a flow that circulates defeats the sweep.
        is_transport = space.layout.num_components == 2 and trace.asymmetry > _ONE_WAY
        return methods.downwind if is_transport and dim == 3 else methods.direct
    # A stretched cell acts like an anisotropic coefficient.
    heights = space.forest.geometry.heights
    stretched = (heights.max(axis=1) / heights.min(axis=1)) ** 2 > _MAX_ANISOTROPY
    is_hard = ratio > _MAX_ANISOTROPY or anywhere(space.comm, stretched)
    return methods.direct if is_hard or methods.has_constant_mortars(trace) else methods.multigrid
