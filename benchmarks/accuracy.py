"""Runs every test problem with each approach. Prints a table and draws the convergence."""

import argparse
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import e1_corner
import e2_anisotropy
import e3_battery
import experiment
import hb1_boundary_layer
import hp1_advection
import more_problems
from matplotlib.figure import Figure

# The problem, and the tolerance for the default approach
PROBLEMS = {
    "E1, corner": (e1_corner.create, 1e-8),
    "E2, ratio 1000": (e2_anisotropy.create, 1e-3),
    "E3, battery (goal)": (e3_battery.create, 2e-2),
    "HP1, jump": (hp1_advection.create, 2e-2),
    "HB1, ε = 1e-3": (hb1_boundary_layer.create, 1e-5),
    "Front": (more_problems.front, 1e-4),
    "Crack": (more_problems.crack, 1e-8),
    "L-shape": (more_problems.l_shape, 1e-8),
    "Peak": (more_problems.peak, 1e-6),
    "Layers, ε = 0.1": (partial(more_problems.layers, epsilon=0.1), 1e-8),
    "Layers, ε = 1e-3": (more_problems.layers, 1e-6),
}


def measure(create, atol, approach):
    """The result, the true L2 errors (E3: of the goal), and the estimate over what it estimates."""
    case = create(experiment.stabilization(approach))
    limits = {"atol": atol} if approach == "default" else {"max_dofs": 30_000, "max_cycles": 25}
    experiment.run(case, approach, max_cycles=1, progress=False)  # Fills the JIT cache.
    result, errors = experiment.run(case, approach, progress=False, **limits)
    true = errors[-1]
    if (value := result.history[-1].goal_value) is not None:
        true = None if case.goal_value is None else abs(value - case.goal_value)
    # The reference values of the goals have about ten digits.
    is_known = true is not None and (value is None or true > 1e-10)
    return result, errors, f"{result.estimate / true:.2f}" if is_known else "–"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("output/convergence.png"))
    picture = parser.parse_args().picture
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    figure = Figure(figsize=(14, 9), dpi=90, layout="constrained")
    grid = figure.subplots(3, 4).ravel()
    say("| Problem | Approach | Unknowns | Seconds | True error | Estimate / true |")
    say("| --- " * 6 + "|")
    for axes, (name, (create, atol)) in zip(grid, PROBLEMS.items(), strict=False):
        for approach in experiment.APPROACHES:
            result, errors, quality = measure(create, atol, approach)
            sizes = [cycle.num_dofs for cycle in result.history]
            seconds = sum(cycle.seconds for cycle in result.history)
            start = (
                f"{name} | default, `atol={atol:g}`" if approach == "default" else f"| {approach}"
            )
            say(
                f"| {start} | {sizes[-1]:,} | {seconds:.1f} | {errors[-1]:.1e} | {quality} |",
                flush=True,
            )
            axes.loglog(sizes, errors, "o-", markersize=2.5, label=approach)
        axes.set(title=name, xlabel="trace unknowns", ylabel="true error")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    grid[-1].axis("off")
    grid[-1].legend(*grid[0].get_legend_handles_labels(), loc="center", fontsize="x-large")
    if MPI.COMM_WORLD.rank == 0:
        picture.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(picture)


if __name__ == "__main__":
    main()
