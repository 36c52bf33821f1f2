"""The matrix of a coarse space, Pᵀ A P, from the coarse functions on each mortar."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, number_keys, offsets_of, ranges
from .._kernels import Struct, call
from .matrix import TraceMatrix


class MortarFunctions(NamedTuple):
    """The rows of P, as a dense block for each owned mortar. An *item* is a column of a block.

    Attributes:
        start: [mortar + 1]: its first item.
        value_start: [mortar]: where its block [row][item] is in `values`. Mortars may share one.
        numbers: [item]: its column of P.
        is_kept: [item]: False if the matrix should have no entries for it.
    """

    start: Array
    value_start: Array
    values: Array
    numbers: Array
    is_kept: Array


def galerkin(trace: TraceMatrix, P: PETSc.Mat, functions: MortarFunctions) -> PETSc.Mat:
    """Pᵀ A P. The kernel multiplies each rank's own block of A, in a numbering of that rank."""
    comm, block_size = trace.space.comm, P.getBlockSizes()[1]
    first_items, columns = number_keys(functions.numbers.astype(np.uint64))
    numbers = functions.numbers[first_items]
    columns = np.argsort(np.argsort(numbers))[columns]  # In the order of P's columns
    size, kept = len(numbers), np.flatnonzero(functions.is_kept).astype(np.int32)
    counts, (neighbours, neighbour_start) = np.diff(functions.start), trace.neighbours()
    projection = Struct(
        "hdg_projection",
        matrix=trace.struct(),
        size=size,
        start=functions.start,
        columns=np.where(functions.is_kept, columns, -1).astype(np.int32),
        value_start=functions.value_start,
        values=functions.values,
        mortars=np.repeat(np.arange(len(counts), dtype=np.int32), counts),
        neighbours=neighbours,
        neighbour_start=neighbour_start,
        by_column=kept[np.argsort(columns[kept], kind="stable")],
        first=offsets_of(np.bincount(columns[kept], minlength=size)),
    )
    starts = np.empty(size + 1, dtype=np.int64)
    call("hdg_project", projection, starts, None, None)
    entries, values = np.empty(starts[-1], dtype=np.int32), np.zeros(starts[-1])
    call("hdg_project", projection, starts, entries, values)
    matrix = aij(
        MPI.COMM_SELF if comm.size > 1 else comm,
        (size, size),
        (starts, entries, values),
        block_size,
    )
    del entries, values
    if trace.is_lower:
        matrix.axpy(1, matrix.transpose(PETSc.Mat()), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    if comm.size == 1:
        return matrix
    starts, entries, values = matrix.getValuesCSR()
    matrix.destroy()
    numbers = np.sort(numbers).astype(PETSc.IntType)
    matrix, shared = _distributed(P, numbers, (starts, numbers[entries], values))
    del entries, values
    shared.axpy(1, trace.remote.ptap(P))
    matrix.axpy(1, shared)
    return matrix


def _distributed(P: PETSc.Mat, rows: Array, csr: tuple) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Two matrices over P's columns, from each rank's compressed rows with these rising numbers.

    The first has the rows that a rank owns. The second sums the few that it has for other ranks.
    """
    comm, sizes, block_size = P.comm.tompi4py(), P.getSizes()[1], P.getBlockSizes()[1]
    (starts, entries, values), (low, high) = csr, np.searchsorted(rows, P.getOwnershipRangeColumn())
    own = slice(starts[low], starts[high])
    csr = starts[low : high + 1] - starts[low], entries[own], values[own]
    owned = aij(comm, (sizes, sizes), csr, block_size)
    others = np.r_[0:low, high : len(rows)]
    counts, shape = np.diff(starts)[others], ((len(others), None), sizes)
    chosen = ranges(starts[others], counts)
    sent = aij(comm, shape, (offsets_of(counts), entries[chosen], values[chosen]), block_size)
    csr = np.arange(len(others) + 1), rows[others], np.ones(len(others))
    return owned, aij(comm, shape, csr, block_size).transposeMatMult(sent).duplicate(copy=True)


def aij(comm: MPI.Intracomm, sizes: tuple, csr: tuple, block_size: int = 1) -> PETSc.Mat:
    """A PETSc matrix from compressed rows of any type: their starts, columns and values."""
    starts, columns = (array.astype(PETSc.IntType, copy=False) for array in csr[:2])
    csr = starts, columns, csr[2].astype(PETSc.ScalarType, copy=False)
    return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=comm)
