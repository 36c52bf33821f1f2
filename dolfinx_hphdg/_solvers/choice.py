"""Chooses between factoring the trace matrix and iterating, by what each would cost.

The rates were measured on one core. Only their ratios matter, and those vary little between
machines.
"""

from collections.abc import Callable
from math import log10
from typing import NamedTuple

from .._base.memory import check_fits, shortage
from .._base.parallel import anywhere, largest
from .._compiler.layout import Kind
from . import methods
from .frontal import Frontal
from .matrix import TraceMatrix

Anisotropy = Callable[[], float | None]  # Measures it in the coefficients; None unless elliptic

_FLOP = 1 / 45e9  # Seconds for one operation of the frontal solver
_FACTOR_ENTRY = 6e-9  # Seconds to obtain, fill and use one entry of its factors
_REUSE = 1.5e-9  # Seconds to use that entry again
_PER_DIGIT = {1: 1.0, 2: 3e-9, 3: 5e-9}  # Seconds for each matrix entry to iterate for one digit
_SETUP, _SETUP_DIGITS = 5e-3, 2  # An iteration's set-up, in seconds and in digits
# By dimension, the unknowns up to which the frontal solver is worth planning, and up to which MUMPS
# is faster than iterating
_PLANNED_UP_TO = {1: float("inf"), 2: 120_000, 3: 100_000}
_MUMPS_UP_TO = {1: float("inf"), 2: 30_000, 3: 5_000}
# The frontal solver gives each front to one rank. MUMPS shares large ones out, which pays above
# _MAX_RANKS, and where the fronts between ranks take _SERIAL operations and half of all.
_MAX_RANKS, _SERIAL = 16, 1e11
_COPIES = 28  # Bytes for each matrix entry in PETSc's copy and in MUMPS's
_MAX_ANISOTROPY = 100  # Iterations grow with its square root; above this, factoring is faster.
_STRETCHED = {1: 10, 2: 10, 3: 25}  # By dimension, the `flatness` at an aspect ratio of 10
_TRANSPORT = 0.9  # The asymmetry from which a system counts as pure transport, which has 1


_WITH_A_FLOW = {Kind.VELOCITY, Kind.PRESSURE, Kind.POTENTIAL}  # Traces for which it can iterate


class SolverChoice(NamedTuple):
    """A method, and whether it may well prove slow, so that giving it up needs no warning."""

    method: methods.Method
    is_trial: bool = False


def choose(
    trace: TraceMatrix,
    anisotropy: Anisotropy | None,
    is_default: bool,
    tolerance: float,
    solves: int,
) -> SolverChoice:
    """The cheapest method for about so many `solves` with a matrix.

    Args:
        anisotropy: None if an iteration has failed on this problem.
        is_default: Whether the user has given no PETSc options, which only PETSc's solvers heed.
        tolerance: The factor by which an iteration would have to reduce the error.
    """
    space, dim = trace.space, trace.space.forest.cell.dim
    if trace.pressures is not None:
        return SolverChoice(methods.with_cell_pressures, is_trial=_is_stretched(trace))
    choice = SolverChoice(methods.direct)
    if anisotropy is not None and space.num_dofs > _MUMPS_UP_TO[dim]:
        choice = _iteration(trace, anisotropy)
    must_factor = choice.method is methods.direct
    is_planned = must_factor or space.num_dofs <= _PLANNED_UP_TO[dim] * solves ** (1 / dim)
    frontal = None
    if is_default and space.comm.size <= _MAX_RANKS and is_planned:
        frontal = Frontal(trace)
        is_faster = must_factor or _is_faster(frontal, trace, choice, tolerance, solves)
        is_parallel_enough = frontal.serial_flops < max(frontal.flops / 2, _SERIAL)
        if is_faster and is_parallel_enough and not shortage(space.comm, 8 * frontal.doubles):
            return SolverChoice(frontal)
    if must_factor:
        check_factors_fit(trace, frontal)
    return choice


def _is_faster(
    frontal: Frontal, trace: TraceMatrix, iteration: SolverChoice, tolerance: float, solves: int
) -> bool:
    """Whether factoring would take less time than the iteration."""
    comm, per_entry = trace.space.comm, _FACTOR_ENTRY + _REUSE * (solves - 1)
    factoring = frontal.flops * _FLOP + largest(comm, frontal.doubles) * per_entry
    digits = (_SETUP_DIGITS - solves * log10(tolerance)) * (2 if iteration.is_trial else 1)
    digits *= 2 if methods.has_curl(trace) else 1  # Its coarse level costs as much as the fine one.
    entries = largest(comm, len(trace.members["values"]))
    return factoring < _SETUP + entries * _PER_DIGIT[trace.space.forest.cell.dim] * digits


def check_factors_fit(trace: TraceMatrix, frontal: Frontal | None = None) -> None:
    """Raise `TooLargeError` if MUMPS would run out of memory. The frontal plan gives the size."""
    if trace.space.num_dofs <= _MUMPS_UP_TO[trace.space.forest.cell.dim]:
        return
    plan = frontal or Frontal(trace)
    entries = len(trace.members["values"]) * (2 if trace.is_lower else 1)
    is_halved = trace.symmetric and trace.space.layout.has_pressure  # By MUMPS, and not in the plan
    needed = _COPIES * entries + (4 if is_halved else 8) * plan.doubles
    check_fits(trace.space.comm, needed, "the trace system", trace.space.num_dofs)


def _iteration(trace: TraceMatrix, anisotropy: Anisotropy) -> SolverChoice:
    """The iterative method that suits the problem, or else MUMPS."""
    space, dim, direct = trace.space, trace.space.forest.cell.dim, SolverChoice(methods.direct)
    field, *others = space.layout.trace_fields
    kinds = {trace_field.kind for trace_field in space.layout.trace_fields}
    if (
        dim == 3
        and {Kind.VELOCITY, Kind.PRESSURE} <= kinds <= _WITH_A_FLOW
        and methods.has_coarse_space(trace)
    ):
        return SolverChoice(methods.multigrid, is_trial=trace.is_convective)
    if others or (dim == 2 and (field.shape or space.layout.is_complex)):
        return direct
    if space.layout.is_complex and not methods.has_curl(trace):
        return direct
    ratio = anisotropy()
    # A user's forms for a vector may well be indefinite, as they are for waves.
    may_be_indefinite = ratio is None or (field.kind is Kind.TANGENTIAL and not field.is_covariant)
    if trace.is_large_solid:  # No cell of it needs a pressure.
        ratio = 1
    if ratio is None:
        # In 2D factoring is cheap, and a flow that circulates defeats the sweep.
        is_scalar = field.kind is Kind.TRANSPORTED and len(field.indices) == 1
        is_transport = is_scalar and trace.asymmetry > _TRANSPORT
        return SolverChoice(methods.downwind) if is_transport and dim == 3 else direct
    stretched = _is_stretched(trace)
    if ratio > _MAX_ANISOTROPY or not methods.has_coarse_space(trace) or (stretched and dim == 2):
        return direct
    return SolverChoice(methods.multigrid, is_trial=stretched or may_be_indefinite)


def _is_stretched(trace: TraceMatrix) -> bool:
    """Such cells act like an anisotropic coefficient, unless they only form a graded layer."""
    forest = trace.space.forest
    flatness = forest.geometry.diameters**forest.cell.dim / forest.mean_jacobians
    return anywhere(forest.comm, flatness > _STRETCHED[forest.cell.dim])
