"""Measures speed, memory and scaling beside NGSolve and plain DOLFINx, and prints the tables.

The contenders take turns, each in a fresh process on one core, and the best of the rounds counts.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import venv
from functools import partial
from pathlib import Path

from case import TOLERANCES

HERE = Path(__file__).parent
CASES = [(2, 256, 1), (2, 128, 3), (2, 48, 6), (3, 12, 2), (3, 8, 4)]
TENSOR_CASES = [(*case, "--tensor") for case in ((2, 128, 3), (2, 48, 6), (3, 16, 2), (3, 8, 4))]
# NGSolve's best degrees, and our kinds of cell, with 1 for tensor cells. The others are slower.
RACES = {
    "lshape": ((5, 6), (0, 1)),
    "front": ((6, 7), (0, 1)),
    "layer": ((7, 8), (0, 1)),
    "edge": ((4, 5), (1,)),
    "fichera": ((3,), (1,)),
}
# For the rotating hill in plain DOLFINx: 1 for boxes, the degree, the cells across, and the steps
HILL = [(1, 4, 24, 3900), (1, 5, 18, 4500), (1, 6, 16, 3600), (0, 4, 27, 4000)]
# For the plane wave: 1 for boxes, the degree, and the fewest cells across that reach the error
WAVE_NGSOLVE, WAVE_OURS = (
    [(0, 9, 20), (0, 10, 17), (0, 12, 12), (1, 9, 23)],
    [(0, 12, 15), (0, 11, 18)],
)
# For the wake: the fastest degree, steps and reach of the refinement that give the lift to 2%
WAKE = [("ours", 7, 200, 0.6), ("plain", 5, 1600, 0.85)]
TAYLOR_HOOD = [(3, 3), (7, 1), (9, 0)]  # The fastest degrees and refinements that reach the drag


def run(script, *arguments, ranks=1, python=sys.executable, **variables):
    variables |= {
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > os.cpu_count())),
    }
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [python, HERE / script, *arguments]
    output = subprocess.check_output(list(map(str, command)), env=os.environ | variables, text=True)
    return json.loads(output.splitlines()[-1])


def ours(*arguments, **options):
    return lambda: run("run_hphdg.py", *arguments, **options)


def theirs(*arguments):
    return lambda: run("run_ngsolve.py", *arguments, python=ARGS.ngsolve)


def best(*contenders, rounds=None):
    """The least of each figure, over rounds in which the contenders take turns."""
    return least([[contender() for contender in contenders] for _ in range(rounds or ARGS.rounds)])


def least(runs):
    return [{key: min(r[key] for r in own) for key in own[0]} for own in zip(*runs, strict=True)]


def table(title, header, rows):
    print(f"\n### {title}\n\n| {header} |\n|{' --- |' * (header.count('|') + 1)}")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def name(dim, n, p, tensor=None):
    return f"{dim}D, {n}{'²³'[dim - 2]}{' boxes' * bool(tensor)}, p = {p}"


def ratio(first, second, key="total"):
    return f"{first[key] / second[key]:.1f}"


def ngsolve_solver(dim):
    """The faster one on these cases."""
    return "--solver", "sparsecholesky" if dim == 2 else "bddc"


def races():
    for race, (degrees, kinds) in RACES.items():
        contenders = [partial(run, "race_hphdg.py", race, tensor) for tensor in kinds]
        contenders += [
            partial(run, "race_ngsolve.py", race, p, python=ARGS.ngsolve) for p in degrees
        ]
        found = best(*contenders, partial(run, "race_hphdg.py", race, kinds[-1], ranks=2))
        (one, tensor), (other, degree) = (
            min(zip(part, keys, strict=False), key=lambda pair: pair[0]["total"])
            for part, keys in ((found, kinds), (found[len(kinds) :], degrees))
        )
        yield (
            f"{race}, {TOLERANCES[race]:g}",
            f"{one['total']:.2f}, {'boxes' if tensor else 'simplices'}",
            f"{other['total']:.2f}, p = {degree}",
            ratio(other, one),
            f"{one['error']:.1e}",
            f"{one['unknowns']:,}",
            one["cycles"],
            f"{one['total'] / one['solve']:.1f}",
            ratio(found[len(kinds) - 1], found[-1]),
        )


def poisson():
    for case in CASES + TENSOR_CASES:
        solver = ngsolve_solver(case[0])
        rounds = [(ours(*case)(), theirs(*case, *solver)()) for _ in range(ARGS.rounds)]
        one, mixed = least(rounds)
        two, primal = ours(*case, ranks=2)(), theirs(*case, *solver, "--form", "primal")()
        yield (
            name(*case),
            f"{one['assembly']:.2f} / {one['total']:.2f}",
            f"{mixed['assembly']:.2f} / {mixed['total']:.2f}",
            ratio(mixed, one),
            ", ".join(ratio(other, own) for own, other in rounds),
            ratio(mixed, one, "assembly"),
            ratio(primal, one),
            f"{one['megabytes'] / mixed['megabytes']:.2f}",
            f"{one['error'] / mixed['error']:.2f}",
            ratio(one, two),
        )


def other_data():
    for case in CASES:
        # NGSolve's solver for a matrix that is not symmetric is direct, and very slow in 3D.
        flow, variable = (*case, "--speed", 10), (*case, "--variable")
        moving = best(ours(*flow), theirs(*flow, "--solver", "umfpack"), rounds=1)
        varying = best(ours(*variable), theirs(*variable, *ngsolve_solver(case[0])), rounds=1)
        (again,) = best(ours(*case, "--again", 1), rounds=1)
        row = [f"{pair[0]['total']:.2f} | {ratio(pair[1], pair[0])}" for pair in (moving, varying)]
        yield name(*case), *row, f"{again['again'] / again['total']:.2f}"


def plain():
    one, other = best(ours(*CASES[1]), lambda: run("run_dolfinx.py", *CASES[1]), rounds=1)
    yield (
        name(*CASES[1]),
        f"{other['total']:.1f}",
        ratio(other, one),
        ratio(other, one, "megabytes"),
    )


def growth():
    summary = "{unknowns:,}: {total:.1f} s, {megabytes:,.0f} MB, {iterations}"
    for dim, p, sizes in ((2, 3, (204, 645)), (3, 2, (12, 26))):
        small, large = best(*(ours(dim, n, p) for n in sizes), rounds=min(ARGS.rounds, 2))
        factor = large["unknowns"] / small["unknowns"]
        yield (
            f"{dim}D, p = {p}",
            *(summary.format(**figures) for figures in (small, large)),
            *(f"{large[key] / small[key] / factor:.2f}" for key in ("total", "added_megabytes")),
        )


def iterations():
    options = "--options", json.dumps({"pc_type": "mg", "ksp_rtol": 1e-10})
    for case in (
        (2, 32, 1),
        (2, 128, 1),
        (2, 256, 1),
        (2, 32, 6),
        (3, 6, 1),
        (3, 12, 1),
        (3, 6, 4),
    ):
        yield name(*case), *(ours(*case, *options, ranks=k)()["iterations"] for k in (1, 2, 4, 8))


def parts():
    rates = run("run_parts.py", "kernels")
    dgemm = rates.pop("dgemm")
    for key, (narrow, rate) in rates.items():
        yield (
            f"Condensation, {key}",
            f"{rate:.1f} GFlop/s, {rate / dgemm:.0%} of dgemm's {dgemm:.0f}; "
            f"{narrow / dgemm:.0%} with AVX2",
        )
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (run("run_parts.py", "corner", XDG_CACHE_HOME=cache) for _ in range(2))
    yield (
        "E1 to 1e-8",
        f"{warm['total']:.1f} s; an empty JIT cache adds {cold['total'] - warm['total']:.1f} s",
    )
    for ranks in (1, 2):
        r = run("run_parts.py", "overhead", ranks=ranks)
        text = f"{r['share']:.0%} of {r['total']:.0f} s is outside the solves"
        yield f"Adapting to {r['unknowns']:,} unknowns on {ranks} rank(s)", text


def hill():
    """Plain DOLFINx gets the fewest steps and cells that reach the error, at its best degrees."""
    plain = [partial(run, "hill.py", "plain", *given) for given in HILL]
    found = best(*(partial(run, "hill.py", "ours", 1, k) for k in (1, 3)), *plain)
    other, (tensor, p, n, _) = min(
        (pair for pair in zip(found[2:], HILL, strict=True) if pair[0]["error"] <= 1e-4),
        key=lambda pair: pair[0]["total"],
    )
    peer = f"DOLFINx, {name(2, n, p, tensor)}"
    for label, one in zip(("`atol=1e-4`", "`atol=3e-4`", peer), (*found[:2], other), strict=True):
        figures = f"{one['error']:.1e}", f"{one['steps']:,}", f"{one['unknowns']:,}"
        yield label, f"{one['total']:.1f}", ratio(other, one), *figures
    stages = run("hill.py", "stages")
    print(f"\nA stage takes {stages['stage'] / stages['first']:.2f} of a first solve.")


def drag():
    plain = [partial(run, "nonlinear.py", "plain", *given) for given in TAYLOR_HOOD]
    one, *others = best(partial(run, "nonlinear.py", "ours"), *plain)
    labels = [f"Taylor–Hood, p = {p}, {levels} refinement(s)" for p, levels in TAYLOR_HOOD]
    for label, own in zip(["`rtol=1e-6`", *labels], [one, *others], strict=True):
        yield (
            label,
            f"{own['total']:.2f}",
            ratio(own, one),
            f"{own['error']:.1e}",
            f"{own['unknowns']:,}",
        )


def wake():
    found = best(*(partial(run, "wake.py", *given) for given in WAKE), rounds=1)
    for (who, p, steps, *_), one in zip(WAKE, found, strict=True):
        label = f"{'`evolve`' if who == 'ours' else 'Taylor–Hood'}, p = {p}, {steps} steps"
        errors = (f"{one[force]:+.2%}" for force in ("drag", "lift"))
        yield label, f"{one['total']:.1f}", ratio(one, found[0]), *errors
    (one,) = best(partial(run, "nonlinear.py", "brusselator"))
    print(f"\nThe Brusselator takes {one['total']:.1f} s and {one['steps']} steps.")


def wave():
    peer = partial(run, "wave_ngsolve.py", python=ARGS.ngsolve)
    groups = {
        "`adapt`": (partial(run, "wave_hphdg.py"), [(0,), (1,)]),
        "`solve`": (partial(run, "wave_hphdg.py"), WAVE_OURS),
        "NGSolve": (peer, WAVE_NGSOLVE),
    }
    cases = [(label, given) for label, (_, own) in groups.items() for given in own]
    found = best(*(partial(groups[label][0], *given) for label, given in cases))
    reached = [(r["total"], k) for k, r in enumerate(found) if r["error"] <= 1e-6]
    fastest = [min(pair for pair in reached if cases[pair[1]][0] == label)[1] for label in groups]
    for k in fastest:
        (label, (tensor, *chosen)), one = cases[k], found[k]
        cells = name(2, *chosen[::-1], tensor) if chosen else "boxes" if tensor else "simplices"
        figures = f"{one['error']:.1e}", f"{one['unknowns']:,}"
        yield f"{label}, {cells}", f"{one['total']:.2f}", ratio(one, found[fastest[-1]]), *figures


def large():
    for case in ("elastic", "rubber", "stokes", "maxwell"):
        own = partial(run, "large_hphdg.py", case, 12, 3)
        peer = partial(run, "large_ngsolve.py", case, 12, 3, python=ARGS.ngsolve)
        one, other, two = best(own, peer, partial(own, ranks=2), rounds=min(ARGS.rounds, 2))
        summary = "{total:.1f} s, {megabytes:,.0f} MB, {iterations}, {error:.1e}"
        figures = summary.format(**one), summary.format(**other)
        yield case, *figures, ratio(one, other), ratio(one, two)


def large_growth():
    summary = "{unknowns:,}: {total:.1f} s, {megabytes:,.0f} MB, {iterations}"
    for case in ("elastic", "rubber", "stokes", "maxwell"):
        small, big = (run("large_hphdg.py", case, n, 3) for n in (8, 17))
        factor = big["unknowns"] / small["unknowns"]
        ratios = (f"{big[key] / small[key] / factor:.2f}" for key in ("total", "added_megabytes"))
        yield case, summary.format(**small), summary.format(**big), *ratios


def nonlinear():
    labels = "Bratu | f = 10", "κ = 1 + u² | κ = 1", "A front, κ = 1 + u² | The same κ as data"
    for k, label in enumerate([*labels, "A front, κ = 1 + u² | κ = 1"]):
        (r,) = best(partial(run, "nonlinear.py", "pair", k))
        sizes = f"{r['nonlinear_unknowns']:,} / {r['linear_unknowns']:,}"
        yield label, sizes, f"{r['nonlinear']:.2f}", f"{r['nonlinear'] / r['linear']:.1f}"


TABLES = {
    races: (
        "Time to an accuracy",
        "Case | Seconds | NGSolve | Times faster | True error | Unknowns | Cycles | "
        "Solves on the last mesh | Speed-up on 2 ranks",
    ),
    poisson: (
        "Poisson beside NGSolve",
        "Case | Assembly / total, s | NGSolve, s | Total, times faster | In each round | "
        "Assembly, times faster | "
        "Times faster than primal | Memory ratio | Error ratio | Speed-up on 2 ranks",
    ),
    hill: (
        "The rotating hill",
        "Run | Seconds | Times faster | True error | Steps | Most unknowns",
    ),
    drag: ("The drag on a cylinder", "Run | Seconds | Over ours | Relative error | Unknowns"),
    wake: ("The wake of a cylinder", "Run | Seconds | Over ours | Error of the drag | Of the lift"),
    nonlinear: (
        "Nonlinear beside linear",
        "Nonlinear | Linear | Unknowns | Seconds | Times the linear",
    ),
    wave: ("A plane wave", "Run | Seconds | Over NGSolve's | True error | Complex unknowns"),
    large: (
        "Solids, flow and Maxwell in 3D",
        "Case | Time, peak, iterations, error | NGSolve | Times slower | Speed-up on 2 ranks",
    ),
    large_growth: (
        "Ten times the size in 3D",
        "Case | Unknowns: time, peak, iterations | The same, large | Time per unknown, ratio | "
        "Memory per unknown, ratio",
    ),
    other_data: (
        "Other data",
        "Case | Convection, s | Times faster | Variable κ, s | Times faster | Second solve / first",
    ),
    plain: ("Beside plain DOLFINx", "Case | DOLFINx, s | Times faster | Times less memory"),
    growth: (
        "Ten times the unknowns",
        "Case | Unknowns: time, peak, iterations | The same, large | Time per unknown, ratio | "
        "Memory per unknown, ratio",
    ),
    iterations: ("Iterations to 1e-10", "Case | 1 rank | 2 ranks | 4 ranks | 8 ranks"),
    parts: ("Parts", "What | Measured"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[rows.__name__ for rows in TABLES])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--ngsolve", help="a Python with NGSolve; by default one is made in build/")
    ARGS = parser.parse_args()
    if ARGS.ngsolve is None:
        ARGS.ngsolve = HERE.parent / "build" / "ngsolve" / "bin" / "python"
        if not ARGS.ngsolve.exists():
            venv.create(ARGS.ngsolve.parents[1], with_pip=True)
        subprocess.check_call([ARGS.ngsolve, "-m", "pip", "install", "-q", "ngsolve", "numpy"])
    for rows, (title, header) in TABLES.items():
        if ARGS.only is None or rows.__name__ in ARGS.only:
            table(title, header, rows())
