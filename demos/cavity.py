# # The lid-driven cavity, from one's own forms
#
# Stokes flow in the HDG method of Rhebergen and Wells, whose velocity is divergence-free. The forms
# are plain DOLFINx ones, but for `hdg.CellDegree` in the penalty.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, create_unit_square
from ufl import div, dot, grad, inner

import dolfinx_hphdg as hdg

CELL_BOUNDARIES = 1


def stokes_forms(mesh, facet_mesh, degree, p_K, source, viscosity=1.0, ds=None):
    """The spaces and the forms. The cell pressure is one degree below the other fields."""
    shape = (mesh.topology.dim,)
    spaces = [
        fem.functionspace(mesh, ("DG", degree, shape)),
        fem.functionspace(mesh, ("DG", degree - 1)),
        fem.functionspace(facet_mesh, ("DG", degree, shape)),
        fem.functionspace(facet_mesh, ("DG", degree)),
    ]
    mixed = ufl.MixedFunctionSpace(*spaces)
    u, p, u_bar, p_bar = ufl.TrialFunctions(mixed)
    v, q, v_bar, q_bar = ufl.TestFunctions(mixed)
    dx, ds = ufl.Measure("dx", mesh), (ds or ufl.Measure("ds", mesh))(CELL_BOUNDARIES)
    n, penalty = ufl.FacetNormal(mesh), 10 * (p_K + 1) ** 2 / ufl.CellDiameter(mesh)

    a = viscosity * inner(grad(u), grad(v)) * dx
    a -= viscosity * (inner(dot(grad(u), n), v - v_bar) + inner(u - u_bar, dot(grad(v), n))) * ds
    a += viscosity * penalty * inner(u - u_bar, v - v_bar) * ds
    a -= (inner(p, div(v)) + inner(div(u), q)) * dx
    a += (inner(p_bar, dot(v - v_bar, n)) + inner(dot(u - u_bar, n), q_bar)) * ds
    return spaces, a, inner(source, v) * dx


def all_facets(mesh):
    """The submesh of all facets, and its map to the mesh."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_entities(dim)
    facets = mesh.topology.index_map(dim)
    return create_submesh(mesh, dim, np.arange(facets.size_local + facets.num_ghosts))[:2]


def create(comm=MPI.COMM_WORLD):
    mesh = create_unit_square(comm, 4, 4)
    source = fem.Constant(mesh, (0.0, 0.0))
    _, a, L = stokes_forms(mesh, all_facets(mesh)[0], 2, hdg.CellDegree(mesh), source)
    lid = hdg.Dirichlet((1, 0), on=lambda x: np.isclose(x[1], 1))
    walls = hdg.Dirichlet((0, 0))
    return hdg.Problem.from_forms(a, L, [lid, walls], cell_boundaries=CELL_BOUNDARIES)


if __name__ == "__main__":
    result = hdg.adapt(create(), atol=1e-4)
    velocity, pressure = result.solution.fields  # The pressure has zero mean.
    centre = result.solution.eval([[0.5, 0.5]])[0, 0]
    result.solution.write("output/cavity.vtu")
    result.plot("output/cavity.png")
    if MPI.COMM_WORLD.rank == 0:
        print(f"The horizontal velocity at the centre is {centre:.5f}")
