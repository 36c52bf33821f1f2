"""A blow on a steel block sends out a pressure wave, a slower shear wave and a surface wave.

Half of the block is solved, in plane strain. Units are SI.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import CellType, create_rectangle

import dolfinx_hphdg as hdg

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7800
SIZE, WIDTH, DURATION, PRESSURE = 0.1, 0.006, 4e-6, 1e8


def solve(rtol=2e-2, end=16e-6):
    """Returns the problem and its run."""
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, -SIZE], [SIZE, 0]], [4, 4], CellType.quadrilateral)
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, default_scalar_type(0))
    pulse = ufl.sin(np.pi * ufl.min_value(ufl.real(t) / DURATION, 1)) ** 2
    blow = ufl.as_vector([0, -PRESSURE * pulse * ufl.exp(-((x[0] / WIDTH) ** 2))])
    conditions = [
        hdg.Neumann(blow, lambda x: np.isclose(x[1], 0)),
        hdg.Dirichlet(0, lambda x: np.isclose(x[0], 0), component=0),
    ]
    problem = hdg.Problem(hdg.systems.elasticity(mesh, YOUNG, POISSON), conditions)
    return problem, hdg.evolve(problem, 0, [0, end], time=t, inertia=DENSITY, rtol=rtol)


if __name__ == "__main__":
    _, result = solve()
    result.velocity.plot("output/elastic_wave.png")
    if MPI.COMM_WORLD.rank == 0:
        print("See the speed of the steel in output/elastic_wave.png.")
