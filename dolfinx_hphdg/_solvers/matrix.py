"""The distributed trace matrix, stored as a dense block for each pair of mortars.

A mortar is the overlap of two facets, and a side is one cell's view of it.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, offsets_of, ranges
from .._base.errors import TooLargeError
from .._base.memory import sum_on_machine, usable_memory
from .._base.parallel import Router, all_reduce, anywhere, collective, largest
from .._compiler.layout import Kind
from .._condensation.local import LocalOperator
from .._kernels import BLOCK, call
from .._mesh.skeleton import Skeleton
from .._spaces.space import Space
from .block_rows import BlockRows
from .cell_pressures import CellPressures, Dilations

_MAX_INDEX = np.iinfo(np.int32).max


_SYMMETRIC = 1e-11  # An asymmetry that the elimination's round-off can cause
# The unknowns, in all and on a mortar, from which half of a symmetric matrix is faster than all
_HALVED_FROM, _HALVED_ROWS = 50_000, 8
_CONVECTIVE = 0.3  # The asymmetry at a cell Péclet number of about 1


def check_size(space: Space) -> None:
    """Refuse a trace system that 32-bit indices or this machine's memory cannot hold."""
    sizes = space.skeleton.sum_by_cell(np.diff(space.mortar_offset)[space.skeleton.side_mortar])
    entries = float(np.sum(sizes**2))
    stored = entries / 2 if is_large(space) else entries  # If it turns out to be symmetric
    cell = float(np.max(sizes + np.diff(space.cell_offset), initial=0))
    needed = sum_on_machine(space.comm, 8 * stored + 32 * space.size + 16 * cell**2)
    memory = usable_memory()
    with collective(space.comm):
        if needed > memory or max(entries, space.num_dofs) > _MAX_INDEX:
            raise TooLargeError(
                f"The problem is too large: {space.num_dofs:,} trace unknowns need {entries:.2g} "
                f"entries on a rank and {needed / 1e9:.1f} GB on a machine. The limits are "
                f"{_MAX_INDEX:.2g} unknowns, as many entries on a rank, and {memory / 1e9:.1f} GB. "
                "Lower the degree, coarsen the mesh, or use more machines."
            )


def keeps_half(local: LocalOperator) -> bool:
    """Whether to store only the lower half of the matrix: it is symmetric and large. Collective."""
    return is_large(local.space) and local.is_symmetric()


def is_large(space: Space) -> bool:
    """Whether a matrix is in 3D, with many mortars and many unknowns on each. Collective."""
    if space.forest.cell.dim < 3 or space.num_dofs <= _HALVED_FROM:
        return False
    return space.num_dofs > _HALVED_ROWS * all_reduce(space.comm, space.skeleton.num_owned)


def _sides_beside_ghosts(skeleton: Skeleton) -> tuple[Array, Array]:
    """For the cell at each mortar that another rank owns: how many sides it has, and which."""
    cells = skeleton.side_cell[skeleton.mortar_sides[skeleton.num_owned :, 0]]
    counts = skeleton.side_start[cells + 1] - skeleton.side_start[cells]
    return counts, ranges(skeleton.side_start[cells], counts)


class TraceMatrix(BlockRows):
    """The owned rows of the matrix, exactly preallocated. `fill` gives them their values.

    Attributes:
        fixed: Whether a Dirichlet condition sets the unknown. Its row and column are diagonal.
        magnitude: About the largest entry of each row.
        local_fixed, local_magnitude: Both for all mortars on this rank, owned or not.
        asymmetry: The largest relative asymmetry of a cell, which grows with its Péclet number.
        pressures: If the matrix lacks the stiff part of nearly incompressible cells, that part.
        first_columns: The global number of the first unknown of each mortar on this rank.
    """

    magnitude: Array
    asymmetry: float
    pressures: CellPressures | None = None

    def __init__(self, space: Space, fixed: Array, is_lower: bool = False) -> None:
        skeleton, comm, owned = space.skeleton, space.comm, space.skeleton.num_owned
        row_offset = space.mortar_offset[: owned + 1] - space.traces.start
        self.space, self.fixed, self.local_fixed = space, fixed[: row_offset[-1]], fixed
        components = space.layout.num_components - space.layout.num_cell_components
        self._stiffness = np.empty((skeleton.num_sides, components))
        self.sizes = ((int(row_offset[-1]), space.num_dofs),) * 2
        mortars = np.zeros((skeleton.num_mortars, 2), dtype=np.int32)
        mortars[:owned, 0] = space.first_dof + row_offset[:-1]
        skeleton.combine(mortars[:, 0])
        mortars[:, 1] = np.diff(space.mortar_offset)
        self._side_blocks = mortars.view(np.int64)[skeleton.side_mortar, 0].view(BLOCK)

        # A cell's rows for a mortar that another rank owns will travel there as one dense array.
        owners = skeleton.mortar_rank[owned:]
        counts, sides = _sides_beside_ghosts(skeleton)
        blocks = self._side_blocks[sides]
        widths = np.diff(offsets_of(blocks["size"])[offsets_of(counts)])
        self._remote_sizes = mortars[owned:, 1] * widths
        heads = Router(comm, owners).send(np.stack([mortars[owned:, 0], counts], axis=1))
        blocks = Router(comm, np.repeat(owners, counts)).send(blocks)
        rows = np.searchsorted(mortars[:owned, 0], heads[:, 0]).astype(np.int32)
        self._remote = (len(rows), rows, offsets_of(heads[:, 1]), blocks)

        elements = np.append(skeleton.side_cell, np.int32(-1))[skeleton.mortar_sides[:owned]]
        elements[rows, 1] = len(space.degrees) + np.arange(len(rows))
        start = np.append(skeleton.side_start[:-1], len(self._side_blocks) + self._remote[2])
        blocks = np.append(self._side_blocks.view(np.int64), blocks.view(np.int64)).view(BLOCK)
        super().__init__(space.first_dof, row_offset, elements, start, blocks, is_lower)
        self.first_columns = mortars[:, 0].copy()

    def fill(
        self, local: LocalOperator, rhs: Array, vector: Array, may_split: bool = False
    ) -> Array:
        """Add up the Schur complements. Returns what `local.condense` does, from the same sweep.

        If it `may_split`, a large solid's nearly incompressible cells get `pressures`.
        """
        space, skeleton = self.space, self.space.skeleton
        remote_rows = np.empty(self._remote_sizes.sum())
        magnitude = np.zeros(len(self.local_fixed))
        dilations = Dilations(space) if may_split and self.is_large_solid else None
        condensed, asymmetry = local.condense(
            rhs,
            vector,
            matrix=self.struct(),
            side_blocks=self._side_blocks,
            fixed=self.local_fixed,
            remote_rows=remote_rows,
            remote_offset=offsets_of(self._remote_sizes),
            magnitude=magnitude,
            side_stiffness=self._stiffness,
            dilation=None if dilations is None else dilations.struct,
        )
        owners = np.repeat(skeleton.mortar_rank[skeleton.num_owned :], self._remote_sizes)
        self._sent, self._received = remote_rows, Router(space.comm, owners).send(remote_rows)
        call("hdg_add_remote_rows", self.struct(), *self._remote, self._received)
        skeleton.combine(magnitude, np.add, space.mortar_offset - space.traces.start)
        self.local_magnitude = np.where(magnitude > 0, magnitude, 1)
        self.magnitude = self.local_magnitude[: len(self.fixed)]
        self.asymmetry = 0 if self.is_lower else largest(space.comm, asymmetry)
        if dilations is not None and anywhere(space.comm, dilations.energies[:, 0]):
            self.pressures = CellPressures(
                space, dilations, self.local_fixed, self.first_columns, self.magnitude
            )
        del self._side_blocks
        return condensed

    @property
    def is_large_solid(self) -> bool:
        """Whether the matrix is large and symmetric, and its only trace a real displacement."""
        layout = self.space.layout
        kinds = [field.kind for field in layout.trace_fields]
        return self.is_lower and kinds == [Kind.DISPLACEMENT] and not layout.is_complex

    def stiffness(self, name: str | None) -> Array:
        """For each side, about the largest entry that it adds to the first row of a trace field."""
        layout = self.space.layout
        return self._stiffness[:, layout[name].indices[0] - layout.num_cell_components]

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric but for round-off."""
        return self.asymmetry < _SYMMETRIC

    @property
    def is_convective(self) -> bool:
        """Whether convection dominates diffusion in some cell."""
        return self.asymmetry > _CONVECTIVE

    def local_pattern(self) -> BlockRows:
        """Room for the sum over this rank's cells alone, in the numbering of its own mortars."""
        skeleton = self.space.skeleton
        if len(skeleton.shared) == 0 and self.space.first_dof == 0 and not self.is_lower:
            return self
        elements = np.append(skeleton.side_cell, np.int32(-1))[skeleton.mortar_sides]
        offsets = self.space.mortar_offset - self.space.traces.start
        start = skeleton.side_start.astype(np.int64)
        return BlockRows(0, offsets, elements, start, self._local_blocks(skeleton.side_mortar))

    def fill_local(self, local: BlockRows) -> None:
        """Give values to what `local_pattern` made."""
        if local is self:
            return
        skeleton, sizes = self.space.skeleton, np.diff(self.space.mortar_offset)
        owned = self.struct(values=self.members["values"].copy())
        call("hdg_add_remote_rows", owned, *self._remote, -self._received)
        columns = ranges(self.first_columns, sizes).astype(np.int32)
        call("hdg_copy_rows", owned, local.struct(), columns)
        ghosts = np.arange(skeleton.num_owned, skeleton.num_mortars, dtype=np.int32)
        counts, sides = _sides_beside_ghosts(skeleton)
        blocks = offsets_of(counts), self._local_blocks(skeleton.side_mortar[sides])
        call("hdg_add_remote_rows", local.struct(), len(ghosts), ghosts, *blocks, self._sent)

    def _local_blocks(self, mortars: Array) -> Array:
        blocks, offsets = np.empty(len(mortars), dtype=BLOCK), self.space.mortar_offset
        blocks["column"], blocks["size"] = offsets[mortars] - offsets[0], np.diff(offsets)[mortars]
        return blocks

    def aij(self, transposed: bool) -> PETSc.Mat:
        """A copy in PETSc's format."""
        arrays: tuple = self._csr(owned=True)
        if self.space.comm.size > 1:
            starts, columns, values = self._csr(owned=False)
            arrays = arrays, (starts, columns, values / 2 if self.is_lower else values)
        matrix = PETSc.Mat().createAIJWithArrays(self.sizes, arrays, comm=self.space.comm)
        if self.is_lower:
            half, matrix = matrix, matrix.transpose(PETSc.Mat())
            matrix.axpy(1, half)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        return matrix.transpose(PETSc.Mat()) if transposed else matrix

    @cached_property
    def remote(self) -> PETSc.Mat:
        """The columns that other ranks own."""
        return PETSc.Mat().createAIJ(self.sizes, csr=self._csr(owned=False), comm=self.space.comm)

    @cached_property
    def has_remote_columns(self) -> Array:
        """Whether each owned mortar is coupled to a mortar of another rank."""
        starts = self.members["block_start"]
        columns = self.members["blocks"]["column"][: starts[-1]] - self.members["first_row"]
        is_remote = (columns < 0) | (columns >= self.members["num_rows"])
        return np.diff(offsets_of(is_remote)[starts]) > 0

    @cached_property
    def work(self) -> PETSc.Vec:
        """A vector for scratch values."""
        return self.remote.createVecLeft()

    def _csr(self, owned: bool) -> tuple[Array, ...]:
        """The compressed rows of the owned columns, or of the others."""
        lengths = np.empty(len(self.fixed), dtype=np.int32)
        call("hdg_export", self.struct(), owned, lengths, None, None)
        starts = offsets_of(lengths)
        columns, values = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
        call("hdg_export", self.struct(), owned, lengths, columns, values)
        integers = (array.astype(PETSc.IntType, copy=False) for array in (starts, columns))
        return *integers, values.astype(PETSc.ScalarType, copy=False)
