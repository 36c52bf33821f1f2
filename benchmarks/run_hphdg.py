"""Times this package, from a finished mesh to the recovered solution."""

import json
import math
import time

from mpi4py import MPI

import case
import numpy as np
import ufl
from dolfinx import mesh as meshes

import dolfinx_hphdg as hdg

COMM = MPI.COMM_WORLD


def create_mesh(dim, n, tensor=False):
    create = meshes.create_unit_square if dim == 2 else meshes.create_unit_cube
    options = {"diagonal": meshes.DiagonalType.left} if dim == 2 else {}
    if tensor:
        options = {"cell_type": meshes.CellType["quadrilateral" if dim == 2 else "hexahedron"]}
    mesh = create(COMM, *[n] * dim, ghost_mode=meshes.GhostMode.none, **options)
    x = mesh.geometry.x[:, :dim]
    x += np.transpose(case.displacement(x.T, np.sin))
    return mesh


def data(mesh, args):
    """The exact solution, the velocity, the diffusivity and the source."""
    x = ufl.SpatialCoordinate(mesh)
    u = math.prod(ufl.sin(ufl.pi * c) for c in x)
    kappa = 1 + x[0] * x[1] if args.variable else 1
    source = -ufl.div(kappa * ufl.grad(u)) if args.variable else len(x) * ufl.pi**2 * u
    source += args.speed * sum(u.dx(k) for k in range(len(x)))
    return u, (args.speed,) * len(x), kappa, source


def create_problem(mesh, args):
    u, *coefficients = data(mesh, args)
    system = hdg.systems.convection_diffusion(mesh, *coefficients)
    return hdg.Problem(system, [hdg.Dirichlet(0)], petsc_options=json.loads(args.options)), u


def main():
    args = case.arguments(options="{}", again="")
    create_problem(create_mesh(args.dim, 2, args.tensor), args)[0].solve(1)  # Fills the JIT cache.
    base = case.peak_megabytes()
    mesh = create_mesh(args.dim, args.n, args.tensor)
    COMM.barrier()
    start = time.perf_counter()
    problem, u = create_problem(mesh, args)
    solution = problem.solve(args.degree)
    total, peak = time.perf_counter() - start, case.peak_megabytes()
    figures = {
        "total": total,
        "assembly": total - solution.timings["solve"] - solution.timings["recover"],
        "megabytes": peak,
        "added_megabytes": peak - base,
        "error": solution.l2_error(u),
        "unknowns": solution.num_dofs,
        "iterations": solution.iterations,
    }
    if args.again:
        start = time.perf_counter()
        problem.solve(args.degree)
        figures["again"] = time.perf_counter() - start
    if COMM.rank == 0:
        case.report(**figures)


if __name__ == "__main__":
    main()
