"""What the demos of the paper's experiments share: the three approaches, options and pictures."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx_hphdg as hdg

APPROACHES = ("default", "jump", "adjoint")


@dataclass
class Experiment:
    """A problem with what is known of its answer."""

    problem: hdg.Problem
    exact: Any = None
    goal: Any = None
    goal_value: float | None = None
    refinement: str = "auto"

    def error(self, solution):
        """The true L2 error or, without an exact solution, that of the goal."""
        if self.exact is None:
            return abs(solution.integrate(self.goal) - self.goal_value)
        return solution.l2_error(self.exact)


def stabilization(approach):
    """The paper's approaches use its unscaled upwind flux."""
    return "auto" if approach == "default" else "upwind"


def run(experiment, approach="default", omega=0.01, **options):
    """Adapt. Returns the result and the true error of each cycle."""
    if approach == "default":
        goal = experiment.goal if experiment.exact is None else None
        method = {"refinement": experiment.refinement, "goal": goal}
    else:
        method = {"refinement": "hanging", "strategy": hdg.Dolejsi(omega)}
        method |= {"indicator": hdg.JumpIndicator()} if approach == "jump" else {}
        method |= {"goal": experiment.goal} if approach == "adjoint" else {}
    errors = []
    result = hdg.adapt(
        experiment.problem,
        callback=lambda cycle: errors.append(experiment.error(cycle.solution)),
        **(method | options),
    )
    return result, errors


def options(description, atol, omega=0.01, max_dofs=30_000):
    """A parser with the options that every experiment has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--approach", choices=[*APPROACHES, "all"], default="default")
    parser.add_argument("--omega", type=float, default=omega, help="the paper's marking threshold")
    parser.add_argument("--atol", type=float, default=atol, help="for the default approach")
    parser.add_argument("--max-dofs", type=int, default=max_dofs)
    parser.add_argument("--max-cycles", type=int, default=None)
    parser.add_argument("--output", type=Path, default=Path("output"))
    return parser


def main(name, create, args):
    """Run the chosen approaches; `create(stabilization)` states the experiment."""
    for approach in APPROACHES if args.approach == "all" else [args.approach]:
        experiment = create(stabilization(approach))
        limits = {"max_dofs": args.max_dofs, "max_cycles": args.max_cycles}
        if approach == "default":
            limits["atol"] = args.atol
        else:
            limits["max_cycles"] = args.max_cycles or 20
        result, errors = run(experiment, approach, args.omega, **limits)
        stem = args.output / f"{name}_{approach}"
        result.solution.write(f"{stem}.vtu")
        figure = result.plot(exact=experiment.exact)
        if MPI.COMM_WORLD.rank == 0:
            axes = next(axes for axes in figure.axes if axes.get_label() == "history")
            label = "true L2 error" if experiment.exact is not None else "true error of the goal"
            axes.plot([cycle.num_dofs for cycle in result.history], errors, "s-", ms=3, label=label)
            axes.legend()
            figure.savefig(f"{stem}.png")
            print(f"{approach}: {label} {errors[-1]:.2e} with {result.solution.num_dofs} unknowns")
            print(f"{result.reason}; wrote {stem}.vtu and {stem}.png")
