"""The matrix of a coarse space, Pᵀ A P, from the coarse functions on each mortar."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, number_keys, offsets_of
from .._base.parallel import rank_offsets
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
    size, kept = len(first_items), np.flatnonzero(functions.is_kept).astype(np.int32)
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
    entries += rank_offsets(comm, size)[comm.rank]
    matrix = aij(comm, ((size, None),) * 2, (starts, entries, values), block_size)
    del entries, values
    if trace.is_lower:
        matrix.axpy(1, matrix.transpose(PETSc.Mat()), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    if comm.size == 1:
        return matrix
    csr = np.arange(size + 1), functions.numbers[first_items], np.ones(size)
    shared = aij(comm, ((size, None), P.getSizes()[1]), csr, block_size)
    matrix = matrix.ptap(shared).duplicate(copy=True)  # The product holds on to its factors.
    matrix.axpy(1, trace.remote.ptap(P))
    return matrix


def aij(comm: MPI.Intracomm, sizes: tuple, csr: tuple, block_size: int = 1) -> PETSc.Mat:
    """A PETSc matrix from compressed rows of any type: their starts, columns and values."""
    starts, columns = (array.astype(PETSc.IntType, copy=False) for array in csr[:2])
    csr = starts, columns, csr[2].astype(PETSc.ScalarType, copy=False)
    return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=comm)
