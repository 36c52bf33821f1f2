"""Times NGSolve on one thread, with static condensation. Runs in NGSolve's own environment."""

import math
import time

import case
import ngsolve as ng
from ngsolve import meshes


def two_field(mesh, p, kappa, beta, args):
    n = ng.specialcf.normal(mesh.dim)
    space = ng.L2(mesh, order=p) * traces(mesh, p) * ng.VectorL2(mesh, order=p)
    (u, u_hat, sigma), (v, mu, tau) = space.TnT()
    compliance = sigma * tau / kappa if args.variable else sigma * tau
    inside = ng.div(sigma) * v + u * ng.div(tau) - compliance
    flux = u - u_hat
    if args.speed:
        b = beta * n
        inside, flux = inside - u * beta * ng.grad(v), b * u + (ng.sqrt(b * b + 4) - b) / 2 * flux
    return space, inside, flux * (v - mu) - sigma * n * mu - tau * n * u_hat


def interior_penalty(mesh, p, kappa, beta, args):
    n = ng.specialcf.normal(mesh.dim)
    space = ng.L2(mesh, order=p) * traces(mesh, p)
    (u, u_hat), (v, mu) = space.TnT()
    flux = 4 * (p + 1) ** 2 / ng.specialcf.mesh_size * (u - u_hat) - ng.grad(u) * n
    return space, ng.grad(u) * ng.grad(v), flux * (v - mu) - (u - u_hat) * (ng.grad(v) * n)


def traces(mesh, p):
    return ng.FacetFESpace(mesh, order=p, dirichlet=".*")


def main():
    args = case.arguments(form="two_field", solver="sparsecholesky")
    ng.SetNumThreads(1)
    ng.SetHeapSize(500_000_000)

    def moved(*x):
        return tuple(c + step for c, step in zip(x, case.displacement(x), strict=True))

    if args.dim == 2:
        mesh = meshes.MakeStructured2DMesh(args.tensor, args.n, args.n, mapping=moved)
    else:
        mesh = meshes.MakeStructured3DMesh(args.tensor, args.n, args.n, args.n, mapping=moved)
    x = (ng.x, ng.y, ng.z)[: args.dim]
    exact, kappa = math.prod(ng.sin(ng.pi * c) for c in x), 1 + ng.x * ng.y
    source = args.dim * ng.pi**2 * exact
    if args.variable:
        source = -sum((kappa * exact.Diff(c)).Diff(c) for c in x)
    if args.speed:
        source += args.speed * sum(exact.Diff(c) for c in x)

    with ng.TaskManager():
        start = time.perf_counter()
        create = {"two_field": two_field, "primal": interior_penalty}[args.form]
        space, inside, rim = create(mesh, args.degree, kappa, ng.CF((args.speed,) * args.dim), args)
        a = ng.BilinearForm(space, condense=True, symmetric=not args.speed)
        a += inside.Compile() * ng.dx + rim.Compile() * ng.dx(element_boundary=True)
        preconditioner = ng.Preconditioner(a, "bddc") if args.solver == "bddc" else None
        a.Assemble()
        load = ng.LinearForm(source.Compile() * space.TestFunction()[0] * ng.dx).Assemble().vec
        load.data += a.harmonic_extension_trans * load
        assembly = time.perf_counter() - start
        if preconditioner is None:
            inverse = a.mat.Inverse(space.FreeDofs(True), inverse=args.solver)
        else:
            inverse = ng.solvers.CGSolver(a.mat, preconditioner.mat, tol=1e-10, maxiter=2000)
        solution = ng.GridFunction(space)
        solution.vec.data = inverse * load
        solution.vec.data += a.harmonic_extension * solution.vec
        solution.vec.data += a.inner_solve * load
        total = time.perf_counter() - start
        square = ng.Integrate(
            (solution.components[0] - exact) ** 2, mesh, order=2 * args.degree + 4
        )
    case.report(total=total, assembly=assembly, megabytes=case.peak_megabytes(), error=square**0.5)


if __name__ == "__main__":
    main()
