"""One turn of the rotating hill to an L2 error of 1e-4, with `evolve` or in plain DOLFINx."""

import argparse
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from case import peak_megabytes, report
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import CellType, create_rectangle
from petsc4py import PETSc

import dolfinx_hphdg as hdg

TOLERANCE, DIFFUSIVITY, TURN = 1e-4, 1e-4, 2 * np.pi


def hill(n, tensor):
    cell = CellType.quadrilateral if tensor else CellType.triangle
    mesh = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], cell)
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    s, offset = 2.5e-3 + 2 * DIFFUSIVITY * t, x - ufl.as_vector([ufl.cos(t), ufl.sin(t)]) / 2
    return mesh, t, ufl.as_vector([-x[1], x[0]]), 2.5e-3 / s * ufl.exp(-(offset**2) / (2 * s))


def ours(tensor, loosened=1):
    mesh, t, velocity, exact = hill(4, tensor)
    start = perf_counter()
    system = hdg.systems.convection_diffusion(mesh, velocity, DIFFUSIVITY)
    problem = hdg.Problem(system, [hdg.Dirichlet(0)])
    result = hdg.evolve(
        problem, exact, [0, TURN], time=t, atol=loosened * TOLERANCE, progress=False
    )
    total = perf_counter() - start
    assert result.converged
    unknowns = max(step.num_dofs for step in result.history)
    error = result.solution.l2_error(exact)
    report(total=total, error=error, steps=len(result.history), unknowns=unknowns)


def plain(tensor, degree, n, steps, package):
    """Both matrices are assembled once, so a step is one product and one pair of substitutions."""
    mesh, t, velocity, exact = hill(n, tensor)
    start = perf_counter()
    V = fem.functionspace(mesh, ("P", degree))
    u, v, now = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    mesh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 1))
    bcs = [fem.dirichletbc(0.0, walls, V)]
    rate = ufl.dot(velocity, ufl.grad(u)) * v + DIFFUSIVITY * ufl.dot(ufl.grad(u), ufl.grad(v))
    half = fem.Constant(mesh, TURN / steps / 2)
    left, right = (
        petsc.assemble_matrix(fem.form((u * v + sign * half * rate) * ufl.dx), bcs, diag)
        for sign, diag in ((1, 1.0), (-1, 0.0))
    )
    left.assemble(), right.assemble()
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(left), ksp.setType("preonly")
    ksp.pc.setType("lu"), ksp.pc.setFactorSolverType(package)
    now.interpolate(fem.Expression(exact, V.element.interpolation_points))
    state, load = now.x.petsc_vec, right.createVecLeft()
    for _ in range(steps):
        right.mult(state, load)
        ksp.solve(load, state)
    total, t.value = perf_counter() - start, TURN
    square = fem.form((now - exact) ** 2 * ufl.dx(degree=2 * degree + 6))
    error = np.sqrt(fem.assemble_scalar(square))
    report(total=total, error=error, steps=steps, unknowns=state.size)


def stages():
    """A fixed mesh and step: the time of a stage, and of a first solve."""
    mesh, t, velocity, exact = hill(48, False)
    system = hdg.systems.convection_diffusion(mesh, velocity, DIFFUSIVITY, reaction=400)
    problem, marks = hdg.Problem(system, [hdg.Dirichlet(0)]), []
    problem.solve(1)
    start = perf_counter()
    problem.solve(4)
    first = perf_counter() - start
    options = {"dt": 0.01, "adapt": False, "degree": 4, "progress": False}
    hdg.evolve(
        problem,
        exact,
        [0, 0.01, 0.41],
        time=t,
        callback=lambda _: marks.append(perf_counter()),
        **options,
    )
    report(first=first, stage=(marks[2] - marks[1]) / (40 * 5), megabytes=peak_megabytes())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("who", choices=["ours", "plain", "stages"])
    parser.add_argument("numbers", type=int, nargs="*", help="1 for boxes; degree, size, steps")
    parser.add_argument("--package", default="petsc")
    given = parser.parse_args()
    if given.who == "plain":
        plain(*given.numbers, given.package)
    else:
        globals()[given.who](*given.numbers)
