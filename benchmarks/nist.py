"""Runs Mitchell's twelve problems with the defaults, and prints a table."""

import warnings

from mpi4py import MPI

import problems

import dolfinx_hphdg as hdg


def row(create, tensor, atol):
    case = create(tensor)
    # This fills the JIT cache too.
    reference = hdg.adapt(case.problem, atol / 20 if case.exact is None else 1e9, progress=False)
    if case.exact is None:
        case = case._replace(exact=reference.solution.as_data())
    result = hdg.adapt(case.problem, atol, progress=False)
    assert result.converged, result.reason
    error, seconds = case.error(result.solution), sum(cycle.seconds for cycle in result.history)
    quality = result.estimate / error
    return f"{error:.1e} | {result.solution.num_dofs:,} | {seconds:.2f} | {quality:.1f}"


def main():
    warnings.filterwarnings("ignore", category=hdg.AssumptionWarning)
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    columns = "error | Unknowns | Seconds | Estimate / error"
    say(f"\n| Problem | `atol` | Triangles: {columns} | Quadrilaterals: {columns} |")
    say("| --- " * 10 + "|")
    for name, (create, atol) in problems.NIST.items():
        say(f"| {name} | {atol:g} | {row(create, 0, atol)} | {row(create, 1, atol)} |", flush=True)


if __name__ == "__main__":
    main()
