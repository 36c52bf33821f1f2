"""Times the plane wave: `adapt` from 4 × 4 cells, or one solve if a degree and a mesh are given."""

import sys
from time import perf_counter

from mpi4py import MPI

import case
import numpy as np
import ufl
from dolfinx.mesh import CellType, create_unit_square

import dolfinx_hphdg as hdg


def solve(k, tensor, degree=None, n=4):
    mesh = create_unit_square(
        MPI.COMM_WORLD, n, n, CellType.quadrilateral if tensor else CellType.triangle
    )
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.exp(1j * k * (np.cos(case.ANGLE) * x[0] + np.sin(case.ANGLE) * x[1]))
    start = perf_counter()
    value = ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh)) - 1j * k * exact
    problem = hdg.Problem(hdg.systems.helmholtz(mesh, k), [hdg.Robin(-1j * k, value)])
    solution = (
        problem.solve(degree) if degree else hdg.adapt(problem, 1e-6, progress=False).solution
    )
    total = perf_counter() - start
    return {"total": total, "error": solution.l2_error(exact), "unknowns": solution.num_dofs // 2}


if __name__ == "__main__":
    for _ in range(2):  # The first fills the JIT cache.
        figures = solve(case.WAVENUMBER, *map(int, sys.argv[1:]))
    case.report(**figures)
