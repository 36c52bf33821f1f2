# # Thermal stress in a hot pipe
#
# A steel pipe is 100 K warmer inside than outside. One adapted solve gives the temperature, which
# is then data for the next. Each gets the mesh that it needs.

# +
from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_rectangle

import dolfinx_hphdg as hdg

A, B, RISE = 0.02, 0.05, 100  # The radii in m, and K
E, NU, ALPHA = 2e11, 0.3, 1.2e-5
# The hoop stress on the inner wall of a long pipe
TIMOSHENKO = ALPHA * E * RISE / (2 - 2 * NU) * (1 / np.log(B / A) - 2 * B**2 / (B**2 - A**2))


def at_radius(radius):
    return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)


def onto_the_walls(x):
    """Points on the two straight cuts stay."""
    radius = np.hypot(x[0], x[1])
    return x * np.where(x[0] * x[1] < 1e-12, 1, np.where(radius < (A + B) / 2, A, B) / radius)


def solve(rtol=1e-6):
    mesh = create_rectangle(MPI.COMM_WORLD, [(A, 0), (B, np.pi / 2)], [2, 4])
    radius, angle = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    mesh = hdg.curve_mesh(mesh, onto_the_walls).mesh

    walls = [hdg.Dirichlet(RISE, at_radius(A)), hdg.Dirichlet(0, at_radius(B))]
    heat = hdg.adapt(hdg.Problem(hdg.systems.diffusion(mesh), walls), rtol=rtol).solution

    steel = hdg.systems.elasticity(mesh, E, NU, eigenstrain=ALPHA * heat.as_data())
    cuts = hdg.Dirichlet(0, lambda x: x[0] * x[1] < 1e-12, component="normal")
    strain = hdg.adapt(hdg.Problem(steel, [cuts]), rtol=rtol).solution
    return heat, strain, strain.eval([[A, 0]], "sigma")[0, 1, 1]


if __name__ == "__main__":
    heat, strain, stress = solve()
    heat.plot("output/pipe_temperature.png")
    strain.plot("output/pipe_stress.png", field="sigma", deform=True)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Hoop stress inside: {stress / 1e6:.2f} MPa; exactly {TIMOSHENKO / 1e6:.2f}")
