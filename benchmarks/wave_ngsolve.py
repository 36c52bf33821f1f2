"""Times NGSolve on the plane wave, in its own environment, on a mesh that is known to suffice.

Continuous complex elements with static condensation and a symmetric factorisation.
"""

import sys
import time

import case
import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh


def solve(tensor, degree, n):
    k, mesh = case.WAVENUMBER, MakeStructured2DMesh(quads=bool(tensor), nx=n, ny=n)
    direction = ng.CF((np.cos(case.ANGLE), np.sin(case.ANGLE)))
    exact = ng.exp(1j * k * (direction * ng.CF((ng.x, ng.y))))
    start = time.perf_counter()
    space = ng.H1(mesh, order=degree, complex=True)
    u, v = space.TnT()
    a = ng.BilinearForm(space, condense=True, symmetric=True)
    a += (ng.grad(u) * ng.grad(v) - k**2 * u * v) * ng.dx - 1j * k * u * v * ng.ds
    a.Assemble()
    value = 1j * k * (direction * ng.specialcf.normal(2) - 1) * exact
    load = ng.LinearForm(value * v * ng.ds(bonus_intorder=6)).Assemble().vec
    solution = ng.GridFunction(space)
    solution.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * load
    solution.vec.data += a.harmonic_extension * solution.vec
    total = time.perf_counter() - start
    error = ng.Integrate(ng.Norm(solution - exact) ** 2, mesh, order=2 * degree + 8) ** 0.5
    return {"total": total, "error": error, "unknowns": space.FreeDofs(True).NumSet()}


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.SetHeapSize(200_000_000)
    solve(1, 2, 2)
    case.report(**solve(*map(int, sys.argv[1:])))
