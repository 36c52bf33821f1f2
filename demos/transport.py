# # Transport in a computed flow
#
# An ordinary DOLFINx solve gives the Darcy flow around a lens of low permeability, in
# Raviart–Thomas elements. That function is then the velocity of a convection–diffusion problem, and
# follows every refinement.

# +
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import create_rectangle, locate_entities_boundary

import dolfinx_hphdg as hdg


def darcy_velocity(mesh):
    """The pressure falls from 2 on the left to 0 on the right; top and bottom are closed."""
    elements = [basix.ufl.element("RT", "triangle", 3), basix.ufl.element("DG", "triangle", 2)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, y = ufl.SpatialCoordinate(mesh)
    resistance = 1 + 50 * ufl.exp(-30 * ((x - 0.9) ** 2 + (y - 0.45) ** 2))
    a = (
        resistance * ufl.inner(u, v) - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)
    ) * ufl.dx
    L = ufl.inner((x - 2) * ufl.FacetNormal(mesh), v) * ufl.ds

    V = W.sub(0).collapse()[0]
    walls = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    walls = np.setdiff1d(
        walls, locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0] % 2, 0))
    )
    closed = fem.dirichletbc(
        fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0)
    )
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        a, L, bcs=[closed], petsc_options=options, petsc_options_prefix="darcy_"
    )
    return problem.solve().sub(0)


def create(comm=MPI.COMM_WORLD):
    mesh = create_rectangle(comm, [[0, 0], [2, 1]], [16, 8])
    system = hdg.systems.convection_diffusion(mesh, darcy_velocity(mesh), diffusivity=2e-4)
    plume = hdg.Dirichlet(
        lambda x: np.exp(-200 * (x[1] - 0.5) ** 2), on=lambda x: np.isclose(x[0], 0)
    )
    return hdg.Problem(system, [plume])


if __name__ == "__main__":
    result = hdg.adapt(create(), atol=1e-4)
    result.solution.write("output/transport.vtu")
    result.plot("output/transport.png")
