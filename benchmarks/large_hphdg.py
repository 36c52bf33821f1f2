"""Times one of the large 3D problems of `case.large_fields`: NAME, cubes across, degree."""

import sys
from time import perf_counter

from mpi4py import MPI

import case
import ufl
from dolfinx.mesh import create_unit_cube

import dolfinx_hphdg as hdg


def solve(name, n, degree):
    mesh = create_unit_cube(MPI.COMM_WORLD, n, n, n)
    fields = case.large_fields(name, ufl.SpatialCoordinate(mesh), ufl.sin, ufl.cos)
    exact, source = map(ufl.as_vector, fields)
    start, before = perf_counter(), case.peak_megabytes()
    if name == "stokes":
        system = hdg.systems.stokes(mesh, 1, source)
    elif name == "maxwell":
        system = hdg.systems.maxwell(mesh, 1, 1, source)
    else:
        ratio = case.POISSON_RATIOS[name]
        system = hdg.systems.elasticity(mesh, 2 * (1 + ratio), ratio, source)
    solution = hdg.Problem(system, [hdg.Dirichlet(exact)]).solve(degree)
    figures = {"total": perf_counter() - start, "megabytes": case.peak_megabytes()}
    figures["added_megabytes"] = figures["megabytes"] - before
    figures |= {"iterations": solution.iterations, "unknowns": solution.num_dofs}
    return figures | {"error": solution.l2_error(exact)}


if __name__ == "__main__":
    name, n, degree = sys.argv[1], *map(int, sys.argv[2:])
    solve(name, 1, degree)  # Fills the JIT cache.
    figures = solve(name, n, degree)
    if MPI.COMM_WORLD.rank == 0:
        case.report(**figures)
