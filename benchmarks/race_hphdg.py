"""Times all of `adapt`, with its defaults, and one solve on the mesh that it ends with."""

import argparse
import time

from mpi4py import MPI

import case
import problems

import dolfinx_hphdg as hdg


def timed(run):
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=problems.RACES)
    parser.add_argument("tensor", type=int, help="1 for quadrilaterals or hexahedra")
    args = parser.parse_args()
    create, atol = problems.RACES[args.name], case.TOLERANCES[args.name]
    first, own = create(args.tensor), create(args.tensor)
    hdg.adapt(first.problem, goal=first.goal, degree=1, max_cycles=1, progress=False)  # The JIT
    result, total = timed(lambda: hdg.adapt(own.problem, atol, goal=own.goal, progress=False))
    solve = timed(lambda: own.problem.solve(hp_mesh=result.solution.hp_mesh))[1]
    figures = {"error": own.error(result.solution), "unknowns": result.solution.num_dofs}
    assert result.converged, result.reason
    if MPI.COMM_WORLD.rank == 0:
        case.report(total=total, solve=solve, cycles=len(result.history), **figures)


if __name__ == "__main__":
    main()
