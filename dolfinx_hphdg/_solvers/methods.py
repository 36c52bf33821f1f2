"""The solvers for the trace system, as PETSc options, and the choice among them."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._condensation.space import Space
from .linear_functions import prolongation

_DIRECT_UP_TO = {1: np.inf, 2: 30_000, 3: 5_000}
_TOLERANCE = 1e-12


def choose(space: Space, elliptic: bool, asymmetry: float) -> str:
    """ "direct" or "multigrid"."""
    if space.num_dofs <= _DIRECT_UP_TO[space.hp._cell.dim] or not elliptic:
        return "direct"
    if asymmetry > 0.5 or _has_constant_mortars(space):
        return "direct"
    return "multigrid"


def _has_constant_mortars(space: Space) -> bool:
    lowest = space.layout.offsets[space.layout.num_cell_components :].min()
    return anywhere(space.comm, space.mortar_degrees + lowest < 1)


def configure(
    method: str, ksp: PETSc.KSP, space: Space, fixed: Array, symmetric: bool, asymmetry: float
) -> dict[str, Any]:
    """Give a solver what options cannot, and return its default options."""
    if method == "direct":
        return _direct("", symmetric, space)
    options = {
        "ksp_type": "cg" if symmetric else "gmres",
        "ksp_rtol": _TOLERANCE,
        "ksp_atol": 0.0,
        "ksp_max_it": 200 if method == "multigrid" else 10_000,
    }
    if method == "multigrid":
        options |= _multigrid(ksp, space, fixed, symmetric)
    return options


def _direct(prefix: str, symmetric: bool, space: Space) -> dict[str, Any]:
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2 if space.hp._cell.dim < 3 else 7,  # AMF ordering, or MUMPS's choice
        "mat_mumps_icntl_14": 100,  # Room for the fill that pivoting adds
    }
    return {prefix + key: value for key, value in options.items()}


def _multigrid(ksp: PETSc.KSP, space: Space, fixed: Array, symmetric: bool) -> dict[str, Any]:
    if _has_constant_mortars(space):
        raise ValueError('pc_type "mg" needs a degree of at least 1 on every mortar.')
    interpolation, x = prolongation(space, fixed)
    coarse = ksp.getOperators()[0].ptap(interpolation)
    diagonal = coarse.getDiagonal()
    size = diagonal.norm(PETSc.NormType.NORM_INFINITY)
    diagonal.array[diagonal.array == 0] = size
    coarse.setDiagonal(diagonal)
    coarse.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setOperators(coarse)
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    } | _direct("mg_coarse_", symmetric, space)
