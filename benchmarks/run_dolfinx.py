"""Times plain DOLFINx on the same two-field scheme, uncondensed and solved by MUMPS."""

import time

import case
import numpy as np
import run_hphdg
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import LinearProblem


def solve(mesh, args):
    dim, p = args.dim, args.degree
    exact, _, _, source = run_hphdg.data(mesh, args)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = np.arange(mesh.topology.index_map(dim - 1).size_local, dtype=np.int32)
    facet_mesh, entity_map = meshes.create_submesh(mesh, dim - 1, facets)[:2]
    elements = [(mesh, ("DG", p, (dim,))), (mesh, ("DG", p)), (facet_mesh, ("DG", p))]
    spaces = [fem.functionspace(*element) for element in elements]
    mixed = ufl.MixedFunctionSpace(*spaces)
    (sigma, u, u_hat), (tau, v, mu) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    pairs = np.indices((mesh.topology.index_map(dim).size_local, dim + 1), np.int32).reshape(2, -1)
    dx, n = ufl.Measure("dx", mesh), ufl.FacetNormal(mesh)
    ds = ufl.Measure("ds", mesh, 1, subdomain_data=[(1, pairs.T.ravel())])
    a = (ufl.dot(sigma, tau) - u * ufl.div(tau) - ufl.dot(sigma, ufl.grad(v))) * dx
    a += (u_hat * ufl.dot(tau, n) + (ufl.dot(sigma, n) + u - u_hat) * (v - mu)) * ds
    zero = fem.Constant(mesh, 0.0)
    L = [zero * tau[0] * dx, source * v * dx, zero * mu * ds]
    walls = entity_map.sub_topology_to_topology(meshes.exterior_facet_indices(mesh.topology), True)
    bc = fem.dirichletbc(0.0, spaces[2].dofmap.list[walls].ravel(), spaces[2])
    problem = LinearProblem(
        ufl.extract_blocks(a),
        L,
        bcs=[bc],
        kind="mpi",
        entity_maps=[entity_map],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="plain_",
    )
    return problem.solve()[1] - exact


def main():
    args = case.arguments()
    solve(run_hphdg.create_mesh(args.dim, 2), args)  # Fills the JIT cache.
    mesh = run_hphdg.create_mesh(args.dim, args.n)
    start = time.perf_counter()
    error = solve(mesh, args)
    total, peak = time.perf_counter() - start, case.peak_megabytes()
    square = fem.assemble_scalar(fem.form(error**2 * ufl.dx(degree=2 * args.degree + 4)))
    case.report(total=total, megabytes=peak, error=square**0.5)


if __name__ == "__main__":
    main()
