"""Refuses a problem without losses whose frequency is an eigenfrequency.

The stabilisation damps, so the discrete problem has a solution even then. It only grows without
bound as the mesh is refined.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._base.errors import SolverError, SolverWarning
from .._base.parallel import all_reduce, largest
from .._condensation.space import Space
from .._mesh.validation import max_degree
from .._solvers.checked_ksp import SingularError
from .._solvers.operator import Clock
from .discretization import Discretization
from .formulation import Formulation

_ITERATIONS = 3  # An eigenvalue that is close enough to matter stands out at once.
_EXACT = 1e-10  # A relative distance that leaves no more than a few digits
_CLOSE, _UNSURE = 1e-4, 30  # A distance worth a closer look, also as a multiple of its damping
_FALLING = 0.3  # What two more degrees leave of a distance that is only the mesh's error
_AFFORDABLE = {1: np.inf, 2: 400_000, 3: 60_000}  # Unknowns, by dimension


class ResonanceError(SolverError, ValueError):
    """There is no solution, or no single one."""

    def __str__(self) -> str:
        return (
            "The problem is at a resonance: the frequency is an eigenfrequency of this closed, "
            "lossless cavity, so there is no solution, or no single one. Change the frequency, or "
            "add losses, an impedance condition or an absorbing layer."
        )


class _Detuning(NamedTuple):
    """The relative change of the inertia that makes the operator singular, and its damping."""

    size: float
    damping: float


@contextmanager
def naming_resonance(formulation: Formulation) -> Iterator[None]:
    """Give that as the cause of a singular matrix, where it can be."""
    try:
        yield
    except SingularError as error:
        if formulation.may_resonate:
            raise ResonanceError() from error
        raise


def check_resonance(discretization: Discretization) -> None:
    """Follow an eigenvalue that the mesh cannot tell from the frequency through higher degrees."""
    model, forest, degrees = (
        discretization.model,
        discretization.space.forest,
        discretization.space.degrees,
    )
    if not model.formulation.may_resonate:
        return
    with naming_resonance(model.formulation), warnings.catch_warnings():
        warnings.simplefilter("ignore", SolverWarning)
        found, before = _detuning(discretization), np.inf
        while _EXACT < found.size < min(max(_CLOSE, _UNSURE * found.damping), _FALLING * before):
            degrees, before = degrees + 2, found.size
            if (
                largest(forest.comm, degrees) > max_degree(forest.cell)
                or Space.of(forest, degrees, model.formulation.layout).num_dofs
                > _AFFORDABLE[forest.cell.dim]
            ):
                return
            found = _detuning(Discretization(model, forest, degrees))
    if found.size <= _EXACT:
        raise ResonanceError()


def _detuning(discretization: Discretization) -> _Detuning:
    """By inverse iteration."""
    space, formulation = discretization.space, discretization.formulation
    forest, field = space.forest, formulation.system.unknowns.field("u")
    weights = (forest.volumes / forest.cell.volume)[:, None, None]
    u = space.padded(np.random.default_rng(space.comm.rank).normal(size=space.size), field.indices)
    for _ in range(_ITERATIONS):
        before, load = u, space.unpadded(u * weights, field.indices)
        state = discretization.operator.solve(load, np.zeros(space.size), Clock()).state
        u = space.padded(state, field.indices)
        size = all_reduce(space.comm, np.sum(weights * u**2)) ** 0.5
        u /= size
    (a, b), (c, d) = np.split(u * weights, 2, axis=1), np.split(before, 2, axis=1)
    assert formulation.inertia is not None
    distance = 1 / (size * discretization.sampler.largest(formulation.inertia))
    return _Detuning(distance, distance * abs(all_reduce(space.comm, np.sum(a * d - b * c))))
