"""A square coil around an iron core, in air: magnetostatics, with no conductivity anywhere.

u is the vector potential A, with curl(curl A / μ) = J, and `sigma` is the field H. One eighth is
solved: A has no tangential part on x = 0 and y = 0, and H has none on z = 0. Units are SI.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_box

import dolfinx_hphdg as hdg

STEP, AMPERE_TURNS, MU_0 = 0.01, 1000, 4e-7 * np.pi


def solve(relative_permeability=1000, steps=8, degree=2):
    """Returns the solution, and the flux density at the centre in tesla."""
    mesh = create_box(MPI.COMM_WORLD, [[0, 0, 0], [steps * STEP] * 3], [steps] * 3)
    x, y, z = ufl.SpatialCoordinate(mesh) / STEP

    def is_below(t, end):
        return ufl.conditional(t < end, 1, 0)

    def ramp(t):  # Falls from 1 to 0 across the windings
        return ufl.max_value(0, ufl.min_value(1, 3 - t))

    # The current is a curl, so its loop is closed.
    stream = AMPERE_TURNS / (4 * STEP) * ramp(x) * ramp(y) * is_below(z, 2)
    current = ufl.as_vector([stream.dx(1), -stream.dx(0), 0])
    in_core = is_below(x, 1) * is_below(y, 1) * is_below(z, 4)
    system = hdg.systems.maxwell(
        mesh, MU_0 * (1 + (relative_permeability - 1) * in_core), 0, current
    )
    midplane = hdg.Neumann(0, lambda x: np.isclose(x[2], 0))
    solution = hdg.Problem(system, [midplane, hdg.Dirichlet(0)]).solve(degree)
    return solution, relative_permeability * MU_0 * solution.eval([[0, 0, 0]], "sigma")[0, 2]


if __name__ == "__main__":
    solution, at_centre = solve()
    solution.plot("output/electromagnet.png", "sigma", plane=("y", STEP / 2))
    if MPI.COMM_WORLD.rank == 0:
        print(f"The flux density at the centre is {1000 * at_centre:.0f} mT.")
        print("See H in output/electromagnet.png.")
