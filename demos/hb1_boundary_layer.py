# # HB1: the Eriksson–Johnson boundary layer
#
# div(βu − ε∇u) = 0 with β = (1, 0) has a layer of width ε at the outflow. The goal is a weighted
# flux through it. The paper pairs ε = 1e-2, 1e-3 and 1e-4 with ω = 0.1, 0.05 and 0.01.

# +
from mpi4py import MPI

import experiment
import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg

GOAL_VALUES = {1e-2: -0.02737188816, 1e-3: -0.02985330431, 1e-4: -0.03011907031}


def series(epsilon):
    """The exact solution and its total flux along x, from 20 cosine modes of the inflow profile."""
    k = np.pi * np.arange(1, 21)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    y = (nodes + 1) / 4  # The profile is −y² up to ½, and odd about that point.
    C = (-(y**2) * (np.cos(k * y) - np.cos(k * (1 - y))) @ weights / 2)[:, None]
    root = np.sqrt(1 + (2 * epsilon * k) ** 2)
    s1, s2 = (1 + root) / (2 * epsilon), (1 - root) / (2 * epsilon)

    def sum_of(first, second, x):
        modes = second * np.exp(s2 * (x[0] - 1)) - first * np.exp(s1 * (x[0] - 1))
        return np.sum(C * modes / (np.exp(-s2) - np.exp(-s1)) * np.cos(k * x[1]), axis=0)

    return lambda x: sum_of(1, 1, x), lambda x: sum_of(1 - epsilon * s1, 1 - epsilon * s2, x)


def create(stabilization="auto", epsilon=1e-3, comm=MPI.COMM_WORLD):
    mesh = create_unit_square(comm, 4, 4)
    exact, flux = series(epsilon)
    system = hdg.systems.convection_diffusion(mesh, (1, 0), epsilon, stabilization=stabilization)
    inflow = hdg.TotalFlux(lambda x: -flux(x), on=lambda x: np.isclose(x[0], 0))
    outflow = hdg.Dirichlet(0, on=lambda x: np.isclose(x[0], 1))
    problem = hdg.Problem(system, [inflow, outflow])
    y, n = ufl.SpatialCoordinate(mesh)[1], ufl.FacetNormal(mesh)
    goal = ufl.conditional(n[0] > 0.5, ufl.cos(np.pi * y) * system.flux, 0) * problem.ds
    return experiment.Experiment(problem, exact, goal, GOAL_VALUES.get(epsilon))


if __name__ == "__main__":
    parser = experiment.options("A boundary layer", 1e-5)
    parser.add_argument("--epsilon", type=float, default=1e-3)
    args = parser.parse_args()
    experiment.main("hb1", lambda stabilization: create(stabilization, args.epsilon), args)
