"""Schäfer and Turek's 2D-3, with `evolve` or with Taylor–Hood elements in plain DOLFINx."""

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
from dolfinx.fem import petsc
from petsc4py import PETSc

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import cylinder
import cylinder_wake as demo

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def ours(data, degree, steps, end):
    return demo.solve(data, degree, demo.END / steps, end)[1]


def plain(data, degree, steps, end):
    """Crank–Nicolson from an extrapolated guess, with a Jacobian that is kept while it does well.

    The forces are the residual's, which converge at twice the order.
    """
    mesh, tags, dt = data.mesh, data.facet_tags, demo.END / steps
    mesh.topology.create_connectivity(1, 2)
    velocities = basix.ufl.element("P", "triangle", degree, shape=(2,))
    pressures = basix.ufl.element("P", "triangle", degree - 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocities, pressures]))
    w, old, V = fem.Function(W), fem.Function(W), W.sub(0).collapse()[0]
    (u, p), before, (v, q) = ufl.split(w), ufl.split(old)[0], ufl.TestFunctions(W)
    mean, rate = (u + before) / 2, (u - before) / fem.Constant(mesh, dt)
    F = ufl.dot(rate + ufl.grad(mean) * mean, v) + 1e-3 * ufl.inner(ufl.grad(mean), ufl.grad(v))
    F = (F - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=3 * degree - 1)
    residual, jacobian = (fem.form(f, jit_options=JIT) for f in (F, ufl.derivative(F, w)))

    def condition(profile, *names):
        value, facets = fem.Function(V), np.concatenate([tags.find(name) for name in names])
        value.interpolate(profile)
        bc = fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))
        values = np.zeros(len(w.x.array))
        bc.set(values)
        return bc, values

    inlet, inflow = condition(
        lambda x: (6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]), cylinder.INLET
    )
    bcs = [inlet, condition(lambda x: 0 * x[:2], cylinder.WALLS, cylinder.CYLINDER)[0]]
    fixed = np.concatenate([bc.dof_indices()[0] for bc in bcs])
    axes = [
        condition(lambda x, e=e: np.outer(e, 1 + 0 * x[0]), cylinder.CYLINDER)[1] for e in np.eye(2)
    ]
    matrix, ksp = petsc.create_matrix(jacobian), PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setOperators(matrix), ksp.setType("preonly")
    ksp.pc.setType("lu"), ksp.pc.setFactorSolverType("mumps")
    (update, rhs), x = matrix.createVecs(), w.x.array
    past, forces, is_stale = [x.copy()] * 3, [], True
    for step in range(1, round(end / dt) + 1):
        old.x.array[:], x[:] = past[2], 3 * (past[2] - past[1]) + past[0]
        x[fixed] = np.sin(np.pi * step * dt / demo.END) * inflow[fixed]
        for iteration in range(20):
            if is_stale:
                matrix.zeroEntries()
                petsc.assemble_matrix(matrix, jacobian, bcs=bcs).assemble()
            rhs.array[:] = fem.assemble_vector(residual).array
            force, rhs.array[fixed] = -demo.SCALE * (axes @ rhs.array), 0
            ksp.solve(rhs, update)
            x -= update.array
            is_stale = iteration == 2
            if update.norm() < 1e-4 * np.linalg.norm(x):
                break
        past = [*past[1:], x.copy()]
        forces.append(force)
    return np.array(forces)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("who", choices=["ours", "plain"])
    parser.add_argument("degree", type=int)
    parser.add_argument("steps", type=int)
    parser.add_argument("reaches", type=float, nargs="*", help="of the mesh's refinements")
    given = parser.parse_args()
    data = demo.channel(given.reaches, min(given.degree, 6))
    for end in (0.1, demo.END):  # The first fills the JIT cache.
        start = perf_counter()
        forces = globals()[given.who](data, given.degree, given.steps, end)
    drag, lift = map(demo.largest, forces.T)
    report(total=perf_counter() - start, drag=drag / demo.DRAG - 1, lift=lift / demo.LIFT - 1)
