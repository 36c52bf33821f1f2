# # A system of one's own
#
# Two streams flow through a plate against each other and exchange heat: a counterflow heat
# exchanger. Each also conducts a little. With σ_i = −κ∇u_i,
#
#     div(β_i u_i + σ_i) + k (u_i − u_other) = 0.
#
# No preset covers this, so we give the Friedrichs system for z = (σ_1, σ_2, u_1, u_2).

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_rectangle

import dolfinx_hphdg as hdg


def create(kappa=0.01, exchange=2.0, comm=MPI.COMM_WORLD):
    mesh = create_rectangle(comm, [[0, 0], [2, 1]], [8, 4])
    y = ufl.SpatialCoordinate(mesh)[1]
    speed = 6 * y * (1 - y)

    A = np.zeros((2, 6, 6), dtype=object)
    for stream, direction in enumerate((1, -1)):
        for k in range(2):
            A[k, 2 * stream + k, 4 + stream] = A[k, 4 + stream, 2 * stream + k] = 1
        A[0, 4 + stream, 4 + stream] = direction * speed
    G = np.diag([1 / kappa] * 4 + [exchange] * 2)
    G[4, 5] = G[5, 4] = -exchange
    system = hdg.TwoField(mesh, A, G, num_sigma=4)

    # Each stream's temperature is given where it enters. Everywhere else nothing is conducted.
    hot = hdg.Dirichlet(1, on=lambda x: np.isclose(x[0], 0), component=0)
    cold = hdg.Dirichlet(0, on=lambda x: np.isclose(x[0], 2), component=1)
    return hdg.Problem(system, [hot, cold])


if __name__ == "__main__":
    problem = create()
    result = hdg.adapt(problem, atol=1e-4)
    heat = result.solution.integrate(problem.system.flux[1] * problem.ds)
    result.solution.write("output/exchanger.vtu")
    result.plot("output/exchanger.png", component=1)  # The cold stream
    if MPI.COMM_WORLD.rank == 0:
        print(f"The cold stream carries off {heat:.5f}")
