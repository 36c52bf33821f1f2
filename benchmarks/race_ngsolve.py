"""Times NGSolve's adaptive loop to a true error. Runs in NGSolve's own environment.

Continuous elements with static condensation, flux recovery, bulk marking and bisection. It stops by
the true error, and computing that is not timed.
"""

import argparse
import time

import case
import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve import x, y, z


def rectangle(low, high):
    return occ.MoveTo(*low).Rectangle(high[0] - low[0], high[1] - low[1]).Face()


def lshape():
    u = (x**2 + y**2) ** (1 / 3) * ng.sin(np.pi / 2 + 2 / 3 * ng.atan2(-x - y, y - x))
    return rectangle((-1, -1), (1, 1)) - rectangle((0, -1), (1, 0)), u, ng.CF(0), 0


def front():
    u = ng.atan(200 * (ng.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2) - 0.7))
    return rectangle((0, 0), (1, 1)), u, -u.Diff(x).Diff(x) - u.Diff(y).Diff(y), 0


def layer(k=1000):
    a, b = (1 - ng.exp(k * (t - 1)) - ng.exp(-k * (t + 1)) for t in (x, y))
    return rectangle((-1, -1), (1, 1)), a * b, k**2 * (a + b - a * b), k**2


def edge():
    u = (x * x + y * y) ** (1 / 3) * ng.cos(z)
    return occ.Box((0, 0, 0), (1, 1, 1)), u, u * (1 - 4 / (9 * (x * x + y * y))), 0


def fichera():
    return occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (1, 1, 1)), None, ng.CF(1), 0


def solve(mesh, degree, exact, source, reaction):
    space = ng.H1(mesh, order=degree, dirichlet=".*")
    u, v = space.TnT()
    a = ng.BilinearForm(space, condense=True, symmetric=True)
    a += (
        ng.grad(u) * ng.grad(v) + reaction * u * v if reaction else ng.grad(u) * ng.grad(v)
    ) * ng.dx
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky") if mesh.dim == 3 else None
    a.Assemble()
    load = ng.LinearForm(source * v * ng.dx(bonus_intorder=4)).Assemble().vec
    solution = ng.GridFunction(space)
    if exact is not None:
        solution.Set(exact, ng.BND, bonus_intorder=4)
    if bddc is None:
        inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    else:
        inverse = ng.solvers.CGSolver(a.mat, bddc.mat, tol=1e-9, maxiter=1000)
    rest = (load + a.harmonic_extension_trans * load - a.mat * solution.vec).Evaluate()
    solution.vec.data += inverse * rest
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * load
    return solution


def refine(mesh, degree, solution):
    recovered = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
    recovered.Set(ng.grad(solution))
    misfit = recovered - ng.grad(solution)
    shares = ng.Integrate(misfit * misfit, mesh, order=2 * degree, element_wise=True).NumPy()
    ranking = np.argsort(-shares)
    marked = np.empty(len(shares), dtype=bool)
    marked[ranking] = np.cumsum(shares[ranking]) - shares[ranking] < 0.8 * shares.sum()
    mesh.ngmesh.Elements2D().NumPy()["refine"] = marked if mesh.dim == 2 else False
    if mesh.dim == 3:
        mesh.ngmesh.Elements3D().NumPy()["refine"] = marked
    mesh.Refine()


def main():
    races = {create.__name__: create for create in (lshape, front, layer, edge, fichera)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=races)
    parser.add_argument("degree", type=int)
    args = parser.parse_args()
    ng.SetNumThreads(1)
    ng.SetHeapSize(200_000_000)
    shape, exact, source, reaction = races[args.name]()
    dim = 3 if len(shape.solids) else 2
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=(dim - 1) / 2))
    source, total, solution, error = source.Compile(), 0.0, None, np.inf
    while error > case.TOLERANCES[args.name]:
        start = time.perf_counter()
        if solution is not None:
            refine(mesh, args.degree, solution)
        solution = solve(mesh, args.degree, exact, source, reaction)
        total += time.perf_counter() - start
        if exact is None:
            error = abs(ng.Integrate(solution, mesh, order=args.degree) - case.FICHERA)
        else:
            error = ng.Integrate((solution - exact) ** 2, mesh, order=2 * args.degree + 10) ** 0.5
    case.report(total=total, error=error)


if __name__ == "__main__":
    main()
