# # State a problem, name an accuracy
#
# Poisson's equation with a solution that grows like √r from a corner. Run it with
# `mpirun -n 2 python demos/first_steps.py`.

# +
from mpi4py import MPI

import ufl
from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg

mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
x, y = ufl.SpatialCoordinate(mesh)
exact = 2 * (x**2 + y**2) ** -0.75 * x * y * (1 - x) * (1 - y)

system = hdg.systems.diffusion(mesh, source=-ufl.div(ufl.grad(exact)))
problem = hdg.Problem(system, [hdg.Dirichlet(0)])
result = hdg.adapt(problem, atol=1e-8)
# -

# `result.solution.u` is an ordinary DOLFINx function on the adapted mesh.

# +
error = result.solution.l2_error(exact)
result.solution.write("output/corner.vtu")
result.plot("output/corner.png")
if mesh.comm.rank == 0:
    print(f"True L2 error {error:.2e} with {result.solution.num_dofs} trace unknowns")
    print("Wrote output/corner.vtu and output/corner.png")
