"""From CAD to an answer: how hot does a 100 W chip get on a water-cooled plate?

`cold_plate.geo` describes the part and names its materials and faces, and Gmsh has made
`cold_plate.msh` of it. Run this with `mpirun -n 2 python demos/cold_plate.py`.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx_hphdg as hdg

POWER, CHIP_AREA = 100, 0.02**2  # W and m²
TRANSFER = 8000  # To the water, in W / (m² K)


def create():
    """u is the temperature above the water's. Faces without a condition are insulated."""
    part = hdg.read_mesh(Path(__file__).with_suffix(".msh"), MPI.COMM_WORLD)
    return hdg.Problem(
        hdg.systems.diffusion(part.mesh, diffusivity={"aluminium": 167, "copper": 398}),
        [hdg.Neumann(POWER / CHIP_AREA, on="chip"), hdg.Robin(TRANSFER, 0, on="channel")],
        cell_tags=part.cell_tags,
        facet_tags=part.facet_tags,
        physical_groups=part.physical_groups,
    )


def solve(problem, atol=5e-3):
    """The goal is the chip's mean temperature, in kelvin."""
    chip = problem.boundary_of("copper", on="chip")
    return hdg.adapt(problem, atol=atol, goal=problem.system.u / CHIP_AREA * chip, degree=2)


if __name__ == "__main__":
    problem = create()
    result = solve(problem)
    water = problem.boundary_of("aluminium", on="channel")
    cooling = result.solution.integrate(problem.system.flux * water)
    result.solution.write("output/cold_plate.vtu")
    result.plot("output/cold_plate.png", plane=("y", 0.015))
    if MPI.COMM_WORLD.rank == 0:
        rise = result.history[-1].goal_value
        print(f"The chip is {rise:.2f} K warmer than the water.")
        print(f"The water takes {cooling:.6f} W. See output/cold_plate.png and .vtu.")
