"""The solvers for the trace system, and the choice among them.

A method gives a KSP what options cannot, and returns its default options.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.parallel import anywhere
from .block_matrix import block_matrix
from .linear_functions import prolongation
from .matrix import TraceMatrix

Options = dict[str, Any]
Method = Callable[[PETSc.KSP, TraceMatrix, bool], Options]

_DIRECT_UP_TO = {1: np.inf, 2: 30_000, 3: 5_000}
_DIRECT_COARSE_UP_TO = {1: np.inf, 2: 20_000, 3: 5_000}
_TOLERANCE = 1e-12


def choose(trace: TraceMatrix, elliptic: bool) -> list[Method]:
    """The methods to try in turn."""
    if trace.space.num_dofs <= _DIRECT_UP_TO[trace.space.hp._cell.dim] or not elliptic:
        return [direct]
    if trace.asymmetry > 0.5 or _has_constant_mortars(trace):
        return [direct]
    return [multigrid, direct]


def _has_constant_mortars(trace: TraceMatrix) -> bool:
    space = trace.space
    lowest = space.layout.offsets[space.layout.num_cell_components :].min()
    return anywhere(space.comm, space.mortar_degrees + lowest < 1)


def direct(ksp: PETSc.KSP, trace: TraceMatrix, transposed: bool) -> Options:
    """MUMPS."""
    ksp.setOperators(trace.aij())
    return _mumps(trace)


def _mumps(trace: TraceMatrix) -> Options:
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if trace.symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        # The AMF ordering in 2D, and MUMPS's own choice in 3D
        "mat_mumps_icntl_7": 2 if trace.space.hp._cell.dim < 3 else 7,
        "mat_mumps_icntl_14": 100,  # Room for the fill that pivoting adds
    }


def krylov(ksp: PETSc.KSP, trace: TraceMatrix, transposed: bool) -> Options:
    """For a preconditioner of the user's."""
    ksp.setOperators(trace.aij())
    return _iteration(trace, 10_000)


def _iteration(trace: TraceMatrix, limit: int) -> Options:
    kind = "cg" if trace.symmetric else "gmres"
    return {"ksp_type": kind, "ksp_rtol": _TOLERANCE, "ksp_atol": 0.0, "ksp_max_it": limit}


def downwind(ksp: PETSc.KSP, trace: TraceMatrix, transposed: bool) -> Options:
    """Block Gauss–Seidel along the flow."""
    ksp.setOperators(block_matrix(trace, transposed, downwind=True))
    return _iteration(trace, 300) | {"pc_type": "sor"}


def multigrid(ksp: PETSc.KSP, trace: TraceMatrix, transposed: bool) -> Options:
    """Block Gauss–Seidel on the mortars, with continuous linear functions as the coarse space."""
    if _has_constant_mortars(trace):
        raise ValueError('pc_type "mg" needs a degree of at least 1 on every mortar.')
    import os
    ksp.setOperators(block_matrix(trace, transposed, downwind=bool(os.environ.get("DW"))))
    interpolation, x = prolongation(trace.space, trace.fixed)
    coarse = trace.aij(modes=trace.space.hp._cell.facet.num_modes(1)).ptap(interpolation)
    if transposed:
        coarse = coarse.transpose(PETSc.Mat())
    diagonal = coarse.getDiagonal()
    diagonal.array[diagonal.array == 0] = 1  # At vertices that a Dirichlet condition holds
    coarse.setDiagonal(diagonal)
    coarse.setOption(PETSc.Mat.Option.SYMMETRIC, trace.symmetric)
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setOperators(coarse)
    on_coarse = _mumps(trace)
    if os.environ.get("AMG"):
        on_coarse = {"ksp_type": "preonly", "pc_type": "gamg"}
    return {
        **_iteration(trace, 200),
        "pc_mg_distinct_smoothup": True,
        **{f"mg_levels_{key}": value for key, value in _sweep("forward").items()},
        **{f"mg_levels_up_{key}": value for key, value in _sweep("backward").items()},
        **{f"mg_coarse_{key}": value for key, value in on_coarse.items()},
    }


def _sweep(direction: str) -> Options:
    return {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor", f"pc_sor_local_{direction}": True}


BY_PC_TYPE: dict[str, Method] = {"lu": direct, "cholesky": direct, "mg": multigrid, "sor": downwind}
RELAXING = (multigrid, downwind)
