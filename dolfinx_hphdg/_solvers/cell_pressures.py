"""Gives each nearly incompressible cell a pressure, so that iterating does not slow down.

Such a cell resists one deformation, its change of volume, far more than all others. That part is
kept out of the trace matrix, which becomes A + Bᵀ C⁻¹ B with the matrix A of a compressible solid,
one row of B for each cell, and a diagonal C. The iteration solves the equivalent system

    [A  Bᵀ] [û]   [f]
    [B  −C] [p] = [0],

whose Schur complement C + B A⁻¹ Bᵀ is close to a diagonal matrix, as in a Stokes flow.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, offsets_of, ranges
from .._base.parallel import all_reduce
from .._kernels import Struct
from .._spaces.coordinates import linear_functions
from .._spaces.space import Space

# A dilation's energy over that of a shear is 1.5 (1 + ν) / (1 − 2ν). These are the ratio from which
# a cell gets a pressure, at ν = 0.43, and the ratio that A keeps, at ν = 0.40.
_STIFF, _KEPT = 15.0, 10.0
_RESISTING = 1.5  # The ratio with which A seems to resist a pressure; from trials
_SHIFT = 1e-9  # Makes B Bᵀ regular in a closed body, whose constant pressure exerts no force


class Dilations:
    """Room for what the kernel's ``hdg_dilation`` finds while the trace matrix is filled."""

    def __init__(self, space: Space) -> None:
        coordinates = np.zeros(space.size)
        for k, component in enumerate(space.layout.trace_fields[0].indices):
            entries, functions = linear_functions(space, component)
            coordinates[entries] = functions[1 + k]
        self.sizes = np.diff(space.mortar_offset)[space.skeleton.side_mortar]
        offset = offsets_of(self.sizes)[space.skeleton.side_start]
        self.forces, self.energies = np.empty(offset[-1]), np.empty((len(space.degrees), 3))
        arrays = {"coordinates": coordinates, "forces": self.forces, "energies": self.energies}
        ratios = {"least_ratio": _STIFF, "kept_ratio": _KEPT}
        self.struct = Struct("hdg_dilation", offset=offset, **arrays, **ratios)


class CellPressures:
    """The blocks that the pressures add. Each is scaled to the units of a displacement.

    Args:
        fixed: Which trace unknowns Dirichlet conditions set.
        first_columns: The global number of the first unknown of each mortar on this rank.
        stiffness: About the diagonal of A.

    Attributes:
        compliance, schur: The diagonals of C, and of the stand-in for the Schur complement.
        uniform: The unknowns of one and the same pressure in all cells.
    """

    def __init__(
        self, space: Space, found: Dilations, fixed: Array, first_columns: Array, stiffness: Array
    ) -> None:
        self._weights = 1 / stiffness  # W in the least squares, so that stiff unknowns hardly move
        skeleton, is_stiff = space.skeleton, found.energies[:, 0] > 0
        energy, shear, width = found.energies[is_stiff].T
        scale = shear / (energy * width)
        self.compliance = scale**2 * energy / (1 - _KEPT * shear / energy)
        self.schur = self.compliance + (scale * energy) ** 2 / (_RESISTING * shear)

        self.uniform = space.forest.volumes[is_stiff] / (energy * scale)

        sides = is_stiff[skeleton.side_cell]
        mortars, sizes = skeleton.side_mortar[sides], found.sizes[sides]
        lengths = skeleton.sum_by_cell(found.sizes)[is_stiff].astype(np.int64)
        is_free = ~fixed[ranges(space.mortar_offset[mortars] - space.traces.start, sizes)]
        values = found.forces[np.repeat(sides, found.sizes)] * is_free * np.repeat(scale, lengths)
        columns = ranges(first_columns[mortars], sizes)
        csr = *(a.astype(PETSc.IntType) for a in (offsets_of(lengths), columns)), values
        shape = (len(scale), None), (space.owned.stop - space.owned.start, space.num_dofs)
        self.B = PETSc.Mat().createAIJ(shape, csr=csr, comm=space.comm)

    def extended(self, forces: Array) -> Array:
        """The right-hand side [f − Bᵀp, C p], with the p that leaves the least of some forces f.

        Boundary values exert forces as large as the stiff part, which would swamp the rest.
        """
        u, p = self.B.createVecs()
        u.array[:] = self._weights * forces
        self.B.mult(u, p)
        pressures = self._least_squares(p, u)
        return np.append(forces - u.array_r.real, self.compliance * pressures)

    def displacement(self, x: Array, rhs: Array) -> Array:
        """The û of a solution [û, p], moved to meet the second equation to many more digits.

        The stress is recovered from û alone, which magnifies an error in the cells' volumes.
        """
        u, p = self.B.createVecs()
        count = u.getLocalSize()
        u.array[:] = x[:count]
        self.B.mult(u, p)
        p.array[:] = rhs[count:] + self.compliance * x[count:] - p.array_r
        self._least_squares(p, u)
        return x[:count] + self._weights * u.array_r.real

    def _least_squares(self, rhs: PETSc.Vec, forces: PETSc.Vec) -> Array:
        """Solve B W Bᵀ y = rhs, and set `forces` to Bᵀ y."""
        y = rhs.duplicate()
        self._normal_equations.solve(rhs, y)
        self.B.multTranspose(y, forces)
        return y.array_r.real.copy()

    @cached_property
    def _normal_equations(self) -> PETSc.KSP:
        weights, weighted = self.B.createVecRight(), self.B.transpose(PETSc.Mat())
        weights.array[:] = self._weights
        weighted.diagonalScale(weights)
        matrix = self.B.matMult(weighted).duplicate(copy=True)
        matrix.setDiagonal((1 + _SHIFT) * matrix.getDiagonal())
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-9, atol=0)
        return ksp


class SaddleSystem:
    """The context of a PETSc matrix and of its preconditioner, for vectors [û, p] on each rank.

    The preconditioner is block triangular: the stand-in gives p, and `inner` then gives û.
    A closed body hardly resists a uniform pressure, so the stand-in has a term for that.
    """

    def __init__(self, pressures: CellPressures, inner: PETSc.KSP) -> None:
        self._pressures, self._inner = pressures, inner
        self._u, self._p = pressures.B.createVecs()
        self._result, self._count = self._u.duplicate(), self._u.getLocalSize()
        self._comm, uniform = self._u.comm.tompi4py(), pressures.uniform
        self._p.array_w[:] = uniform
        pressures.B.multTranspose(self._p, self._u)
        inner.solve(self._u, self._result)
        energies = [uniform**2 @ diagonal for diagonal in (pressures.compliance, pressures.schur)]
        compliance, assumed = all_reduce(self._comm, energies)
        self._softness = max(1 / (compliance + abs(self._u.dot(self._result))) - 1 / assumed, 0)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        B, (u, p) = self._pressures.B, np.split(x.array_r, [self._count])
        self._u.array_w[:], self._p.array_w[:] = u, p
        self._inner.getOperators()[0].mult(self._u, self._result)
        B.multTransposeAdd(self._p, self._result, self._result)
        B.mult(self._u, self._p)
        y.array_w[:] = np.append(
            self._result.array_r, self._p.array_r - self._pressures.compliance * p
        )

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        forces, volumes = np.split(b.array_r, [self._count])
        uniform = self._pressures.uniform
        level = self._softness * all_reduce(self._comm, uniform @ volumes.real)
        self._p.array_w[:] = -volumes / self._pressures.schur - level * uniform
        self._pressures.B.multTranspose(self._p, self._u)
        self._u.array[:] = forces - self._u.array_r
        self._inner.solve(self._u, self._result)
        x.array_w[:] = np.append(self._result.array_r, self._p.array_r)

    def view(self, owner: PETSc.Mat | PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"  with a pressure in {self._p.getSize()} nearly incompressible cells\n"
        )
        if isinstance(owner, PETSc.PC):
            self._inner.view(viewer)
