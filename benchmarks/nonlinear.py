"""The drag on a cylinder beside Taylor–Hood, the Brusselator, and `adapt` beside a linear one."""

import argparse
import sys
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from case import report
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.mesh import create_unit_interval, create_unit_square, entities_to_geometry, refine

import dolfinx_hphdg as hdg

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import cylinder  # noqa: E402

DRAG = 5.57953523384


def ours():
    for limit in ({"max_cycles": 2}, {"rtol": 1e-6}):  # The first fills the JIT cache.
        channel = cylinder.curved(cylinder.straight_mesh())
        start = perf_counter()
        problem, (drag, _) = cylinder.create(channel)
        result = hdg.adapt(problem, goal=drag, progress=False, **limit)
    total, value = perf_counter() - start, result.history[-1].goal_value
    report(total=total, error=abs(value / DRAG - 1), unknowns=result.solution.num_dofs)


def plain(degree, levels):
    """The drag is the residual's, which converges at twice the order."""
    mesh = cylinder.straight_mesh()
    for _ in range(levels):
        mesh.topology.create_entities(1)
        mesh = refine(mesh)[0]
        tags, x = cylinder.tags_of(mesh), mesh.geometry.x
        nodes = np.unique(entities_to_geometry(mesh, 1, tags.find(cylinder.CYLINDER)))
        x[nodes] = cylinder.onto_circle(x[nodes].T).T
    curved = cylinder.curved(mesh, min(degree, 6))
    for _ in range(2):
        start = perf_counter()
        drag, unknowns = taylor_hood(curved.mesh, curved.facet_tags, degree)
    report(total=perf_counter() - start, error=abs(drag / DRAG - 1), unknowns=unknowns)


def taylor_hood(mesh, tags, degree):
    mesh.topology.create_connectivity(1, 2)
    elements = [basix.ufl.element("P", "triangle", degree, shape=(2,))]
    W = fem.functionspace(
        mesh, basix.ufl.mixed_element([*elements, basix.ufl.element("P", "triangle", degree - 1)])
    )
    w, V = fem.Function(W), W.sub(0).collapse()[0]
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = 1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v)
    F = (F - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=2 * degree + 2)

    def condition(profile, *names):
        value, facets = fem.Function(V), np.concatenate([tags.find(name) for name in names])
        value.interpolate(lambda x: (profile(x[1]), 0 * x[1]))
        return fem.dirichletbc(
            value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0)
        )

    bcs = [
        condition(lambda y: 1.2 * y * (0.41 - y) / 0.41**2, cylinder.INLET),
        condition(np.zeros_like, cylinder.WALLS, cylinder.CYLINDER),
    ]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"snes_rtol": 1e-8, "snes_linesearch_type": "none", "snes_error_if_not_converged": 1}
    jit = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
    NonlinearProblem(
        F, w, bcs=bcs, petsc_options=options, petsc_options_prefix="th_", jit_options=jit
    ).solve()
    ones = np.zeros(len(w.x.array))
    condition(np.ones_like, cylinder.CYLINDER).set(ones)
    return -cylinder.SCALE * fem.assemble_vector(fem.form(F, jit_options=jit)).array @ ones, len(
        ones
    )


def brusselator():
    """Two species in 1D, to t = 10. At x = ½ they are then 0.42985 and 3.6881."""
    mesh, one, zero = create_unit_interval(MPI.COMM_WORLD, 8), np.eye(2), np.zeros((2, 2))
    (u, v), x = hdg.Unknown(mesh, (2,)), ufl.SpatialCoordinate(mesh)[0]
    A, G = np.block([[zero, one], [one, zero]]), np.block([[50 * one, zero], [zero, zero]])
    source, initial = (
        [0, 0, 1 + u**2 * v - 4 * u, 3 * u - u**2 * v],
        (1 + ufl.sin(2 * np.pi * x), 3),
    )
    for end in (0.1, 10):  # The first fills the JIT cache.
        start = perf_counter()
        system = hdg.TwoField(mesh, [A], G, source, num_sigma=2)
        problem = hdg.Problem(system, [hdg.Dirichlet((1, 3))])
        result = hdg.evolve(problem, initial, [0, end], atol=1e-4, progress=False)
    error = np.abs(result.solution.eval([[0.5]]) - (0.42985, 3.6881)).max()
    report(total=perf_counter() - start, error=error, steps=len(result.history))


def pair(which):
    """Each problem beside a linear one with constant coefficients, or with its solution's."""
    mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
    u, x, diffusion = hdg.Unknown(mesh), ufl.SpatialCoordinate(mesh), hdg.systems.diffusion
    front = ufl.atan(50 * (ufl.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))
    flux = ufl.grad(front)
    systems, value, atol = {
        0: ((diffusion(mesh, 1, 10), diffusion(mesh, 1, 6 * ufl.exp(u))), 0, 1e-9),
        1: ((diffusion(mesh, 1, 10), diffusion(mesh, 1 + u**2, 10)), 0, 1e-9),
        2: (
            [diffusion(mesh, 1 + w**2, -ufl.div((1 + front**2) * flux)) for w in (front, u)],
            front,
            1e-6,
        ),
        3: (
            [diffusion(mesh, k, -ufl.div(c * flux)) for k, c in ((1, 1), (1 + u**2, 1 + front**2))],
            front,
            1e-6,
        ),
    }[which]
    figures = {}
    for name, system in zip(("linear", "nonlinear"), systems, strict=True):
        for _ in range(2):
            start = perf_counter()
            result = hdg.adapt(hdg.Problem(system, [hdg.Dirichlet(value)]), atol, progress=False)
        figures |= {name: perf_counter() - start, f"{name}_unknowns": result.solution.num_dofs}
    report(**figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("who", choices=["ours", "plain", "brusselator", "pair"])
    parser.add_argument("numbers", type=int, nargs="*")
    given = parser.parse_args()
    globals()[given.who](*given.numbers)
