"""Ice melts from a warm wall: Neumann's problem, with the latent heat in the enthalpy.

The front is at 2λ√(αt), where λ exp(λ²) erf(λ) = Ste / √π. That is for a sharp melting point, and
the ice here melts over half a degree. Units are SI, with degrees Celsius.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_interval

import dolfinx_hphdg as hdg

CAPACITY, LATENT_HEAT, CONDUCTIVITY = 4.2e6, 3.34e8, 0.6  # By volume
WALL, MELTING_RANGE, LENGTH, HOUR = 40, 0.5, 0.04, 3600


def solve(rtol=1e-2):
    mesh = create_interval(MPI.COMM_WORLD, 4, [0, LENGTH])
    T = hdg.Unknown(mesh)
    molten = ufl.min_value(ufl.max_value(ufl.real(T) / MELTING_RANGE + 0.5, 0), 1)
    enthalpy = CAPACITY * T + LATENT_HEAT * molten
    system = hdg.systems.diffusion(mesh, CONDUCTIVITY, source=-hdg.Dt(enthalpy))
    problem = hdg.Problem(system, [hdg.Dirichlet(WALL, lambda x: np.isclose(x[0], 0))])
    return hdg.evolve(problem, -MELTING_RANGE / 2, [0, HOUR], capacity=0, rtol=rtol)


def exact(x):
    """The temperature after an hour, for a sharp melting point."""
    stefan, front = CAPACITY * WALL / LATENT_HEAT, 0.5
    for _ in range(50):
        front = (
            front * stefan / (math.sqrt(math.pi) * math.exp(front**2) * math.erf(front))
        ) ** 0.5
    similar = x[0] / (2 * math.sqrt(CONDUCTIVITY / CAPACITY * HOUR))
    return WALL * np.maximum(1 - np.vectorize(math.erf)(similar) / math.erf(front), 0)


if __name__ == "__main__":
    result = solve()
    result.plot("output/melting.png", exact=exact)
    error = result.solution.l2_error(exact) / result.solution.l2_error(0)
    if MPI.COMM_WORLD.rank == 0:
        print(f"The temperature is within {error:.1%} of Neumann's. See output/melting.png.")
