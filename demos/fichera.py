# # The Fichera corner on hexahedra
#
# −Δu = 1 in a cube with one octant cut out, and u = 0 on the boundary. The solution is singular at
# the re-entrant corner and along its three edges. DOLFINx cannot refine a hexahedron locally, so
# `adapt` leaves hanging nodes. Run it with `mpirun -n 2 python demos/fichera.py`.

# +
from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes

import dolfinx_hphdg as hdg


def solve(rtol=1e-3, comm=MPI.COMM_WORLD):
    box = [[-1, -1, -1], [1, 1, 1]]
    cube = meshes.create_box(comm, box, [2, 2, 2], meshes.CellType.hexahedron)
    halves = [meshes.locate_entities(cube, 3, lambda x, k=k: x[k] < 1e-12) for k in range(3)]
    mesh = meshes.create_submesh(cube, 3, np.unique(np.concatenate(halves)))[0]
    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=1), [hdg.Dirichlet(0)])
    return hdg.adapt(problem, rtol=rtol)


if __name__ == "__main__":
    result = solve()
    result.solution.write("output/fichera.vtu")
    result.plot("output/fichera.png", plane=("z", 0.02))
