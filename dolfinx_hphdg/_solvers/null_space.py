"""Finds the constants or rigid motions that the boundary conditions leave free."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import all_reduce
from .block_matrix import block_matrix
from .linear_functions import linear_traces
from .matrix import TraceMatrix

_NULL = 1e-12  # A scaled image this small is the round-off of the condensed matrices.
_DEPENDENT = 1e-8  # The root of round-off, for singular values of the candidates


@dataclass(frozen=True)
class NullSpace:
    """Linear functions that the trace matrix, or its transpose, takes to zero.

    Attributes:
        traces: [owned trace unknown][function]
        transposed: Whether they belong to the transpose only.
        pins: A matrix [owned trace unknown][function] with one entry in each column. The same
            entries were added to the trace matrix's diagonal, which makes it regular.
    """

    traces: Array
    transposed: bool
    pins: Array


def remove_null_space(trace: TraceMatrix) -> NullSpace | None:
    """Make the matrix regular, if linear functions make it singular."""
    space, magnitude = trace.space, trace.magnitude
    candidates = linear_traces(space) * ~trace.fixed[:, None]
    candidates = candidates @ _whitening(space.comm, candidates)
    for transposed in (False, True)[: 2 - trace.symmetric]:
        matrix = block_matrix(trace, transposed)
        x, y = matrix.createVecs()
        images = np.empty_like(candidates)
        for k in range(candidates.shape[1]):
            x.array[:] = candidates[:, k]
            matrix.mult(x, y)
            images[:, k] = y.array_r.real / magnitude
        values, directions = _singular_values(space.comm, images)
        if np.any(values < _NULL):
            traces = candidates @ directions[values < _NULL].T
            pins = _choose_pins(space.comm, traces, magnitude)
            trace.add_diagonal(pins.sum(axis=1))
            return NullSpace(traces, transposed, pins)
    return None


def _singular_values(comm: MPI.Intracomm, tall: Array) -> tuple[Array, Array]:
    """Those of a matrix whose rows are distributed, and its right singular vectors."""
    count = tall.shape[1]
    triangle = np.linalg.qr(np.vstack([tall, np.zeros((count, count))]), mode="r")
    triangle = comm.allreduce(triangle, op=lambda a, b: np.linalg.qr(np.vstack([a, b]), mode="r"))
    _, values, directions = np.linalg.svd(triangle)
    return values, directions


def _whitening(comm: MPI.Intracomm, tall: Array) -> Array:
    """The matrix that makes the columns orthonormal and drops dependent ones."""
    values, directions = _singular_values(comm, tall)
    keep = values > _DEPENDENT * values[0]
    return directions[keep].T / values[keep]


def _choose_pins(comm: MPI.Intracomm, traces: Array, magnitude: Array) -> Array:
    """Gaussian elimination picks unknowns at which the functions are most independent."""
    rest, pins = traces.copy(), np.zeros_like(traces)
    for k in range(traces.shape[1]):
        sizes = np.abs(rest[:, k]) * np.sqrt(magnitude)
        _, owner = comm.allreduce((sizes.max(initial=0), comm.rank), op=MPI.MAXLOC)
        row = np.zeros(traces.shape[1])
        if comm.rank == owner:
            row = rest[sizes.argmax()].copy()
            pins[sizes.argmax(), k] = magnitude[sizes.argmax()]
        row = all_reduce(comm, row)
        rest -= np.outer(rest[:, k], row / row[k])
    return pins
