"""Counts false claims of `evolve` on seeded random problems with exact solutions.

The kinds are those that steps can miss: pulses in t or in t and x, peaks in u, modes that grow from
below the tolerance, hard starts, and waves. Units, positions, widths and tolerances are random.
"""

import argparse
import math
from collections import defaultdict
from time import perf_counter
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import create_unit_interval, create_unit_square

import dolfinx_hphdg as hdg

PI = np.pi


class Case(NamedTuple):
    """`exact` is UFL or a callable. It holds at the `outputs`, which are parts of the time span."""

    problem: hdg.Problem
    initial: Any
    exact: Any
    outputs: list[float]
    options: dict[str, Any] = {}  # noqa: RUF012


class Draw:
    """Random numbers, and a mesh with a time `s` that goes from 0 to 1 in units of `span`."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.span, self.size = self.scale(1e-4, 1e5), self.scale(1e-3, 1e4)
        cells = int(self.rng.integers(2, 6))
        self.use(create_unit_interval(MPI.COMM_WORLD, cells))

    def use(self, mesh):
        self.mesh, self.x = mesh, ufl.SpatialCoordinate(mesh)[0]
        self.t = fem.Constant(mesh, default_scalar_type(0))
        self.s = ufl.real(self.t / self.constant(self.span))

    def sometimes_2d(self):
        if self.rng.random() < 0.25:
            self.use(create_unit_square(MPI.COMM_WORLD, 2, 2))

    def constant(self, value):
        """A number that stays out of the compiled code, so that the cases share that."""
        return ufl.real(fem.Constant(self.mesh, default_scalar_type(value)))

    def scale(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def peak(self, z, at, width):
        """A peak of area one that lies within `width` of a place."""
        z, width = (z - self.constant(at)) / self.constant(width), self.constant(width)
        shapes = [
            ufl.conditional(abs(z) < 1, 0.5, 0),
            ufl.max_value(1 - abs(z), 0),
            5 / math.sqrt(PI) * ufl.exp(-((5 * z) ** 2)),
            ufl.tanh(20 * z + 10) / 2 - ufl.tanh(20 * z - 10) / 2,
        ]
        return shapes[self.rng.integers(len(shapes))] / width

    def pulses(self, s, end):
        """Some peaks in a time before `end`, whose areas add up to one."""
        count, width = int(self.rng.choice([1, 1, 3])), self.scale(1e-6, 2e-2)
        places = self.rng.uniform(0.05, end - 0.05, count)
        return sum(self.peak(s, at, width) for at in places) / count


def pulse_in_a_source(d):
    d.sometimes_2d()
    rate, size = d.scale(0.1, 10), d.constant(d.size)
    mode = size * ufl.cos(PI * d.x) * ufl.exp(-d.constant(rate) * d.s)
    source = size * d.pulses(d.s, 1) / d.constant(d.span)
    system = hdg.systems.diffusion(d.mesh, rate / PI**2 / d.span, source)
    return Case(hdg.Problem(system), mode, size + mode, [1])


def pulse_in_a_coefficient(d):
    d.sometimes_2d()
    rate, loss = d.scale(0.1, 3), d.rng.uniform(-1, 2)
    mode = d.constant(d.size) * (1 + ufl.cos(PI * d.x) * ufl.exp(-d.constant(rate) * d.s))
    reaction = d.constant(loss / d.span) * d.pulses(d.s, 1)
    system = hdg.systems.diffusion(d.mesh, rate / PI**2 / d.span, 0, reaction)
    return Case(hdg.Problem(system), mode, d.constant(np.exp(-loss)) * mode, [1])


def pulse_through_a_wall(d):
    """It is stated in a retarded time. Diffusion has evened it out by the end."""
    flux = d.constant(d.size / d.span) * d.pulses(
        d.s - d.constant(d.rng.uniform(0, 0.1)) * d.x, 0.6
    )
    wall = hdg.Neumann(flux, lambda x: x[0] > 0.5)
    return Case(hdg.Problem(hdg.systems.diffusion(d.mesh, 6 / d.span), [wall]), 0, d.size, [1])


def latent_heat(d):
    u, latent = ufl.real(hdg.Unknown(d.mesh)) / d.constant(d.size), d.scale(0.1, 10)
    start, weight = d.scale(0.01, 10), 1 + d.constant(d.rng.random()) * d.x
    peak = d.constant(latent) * d.peak(u, start + d.rng.uniform(0.2, 0.8), d.scale(1e-5, 0.1))
    heating = d.constant(d.size * (1 + latent) / d.span) * weight
    problem = hdg.Problem(hdg.systems.diffusion(d.mesh, d.scale(0.1, 10) / d.span, heating))
    return Case(
        problem, start * d.size, (start + 1) * d.size, [1], {"capacity": weight * (1 + peak)}
    )


def window_in_a_source(d):
    """u' = (1 + a) / (1 + a peak(u)) takes u from 0 to 1."""
    u, area = ufl.real(hdg.Unknown(d.mesh)) / d.constant(d.size), d.scale(0.05, 1)
    peak = d.constant(area) * d.peak(u, d.rng.uniform(0.2, 0.8), d.scale(3e-3, 0.1))
    source = d.constant(d.size * (1 + area) / d.span) / (1 + peak)
    return Case(hdg.Problem(hdg.systems.diffusion(d.mesh, 1 / d.span, source)), 0, d.size, [1])


def logistic_growth(d):
    u, seed = hdg.Unknown(d.mesh), d.scale(1e-10, 1e-2)
    rate = -np.log(seed) * d.scale(1, 300)
    source = d.constant(rate / d.span) * u * (1 - u / d.constant(d.size))
    exact = d.constant(d.size) / (1 + d.constant(1 / seed - 1) * ufl.exp(-d.constant(rate) * d.s))
    problem = hdg.Problem(hdg.systems.diffusion(d.mesh, 1 / d.span, source))
    return Case(problem, seed * d.size, exact, [1])


def growing_mode(d):
    d.sometimes_2d()
    rate, kappa = d.scale(2, 20), d.scale(0.1, 3)
    exact = d.constant(d.size) * ufl.sin(PI * d.x) * ufl.exp(d.constant(rate) * (d.s - 1))
    system = hdg.systems.diffusion(d.mesh, kappa / d.span, 0, -(rate + kappa * PI**2) / d.span)
    ends = hdg.Dirichlet(0, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    return Case(hdg.Problem(system, [ends]), exact, exact, [d.rng.uniform(0.3, 0.9), 1])


def step_into_a_nonlinear_material(d):
    """The capacity and the conductivity are exp(a u), which itself obeys the heat equation."""
    a, kappa = d.rng.uniform(-4, 4), d.scale(0.02, 0.5)
    material = ufl.exp(d.constant(a / d.size) * hdg.Unknown(d.mesh))
    system = hdg.systems.diffusion(d.mesh, d.constant(kappa / d.span) * material)

    def exact(x):
        k, s = PI * (np.arange(200)[:, None] + 0.5), max(d.t.value.real / d.span, 1e-3)
        left = np.sum(2 / k * np.sin(k * x[0]) * np.exp(-kappa * k**2 * s), axis=0)
        return d.size / a * np.log(np.exp(a) + (1 - np.exp(a)) * left)

    problem = hdg.Problem(system, [hdg.Dirichlet(d.size, lambda x: x[0] < 0.5)])
    return Case(problem, 0, exact, [1], {"capacity": material})


def sphere(d):
    """The weight r² vanishes at the centre."""
    k, rate = d.constant(d.scale(1, 6)), d.constant(d.scale(0.1, 3))
    exact = d.constant(d.size) * ufl.sin(k * d.x) / (k * d.x) * ufl.exp(-rate * d.s)
    system = hdg.systems.diffusion(d.mesh, rate / k**2 / d.constant(d.span) * d.x**2)
    problem = hdg.Problem(system, [hdg.Dirichlet(exact, lambda x: x[0] > 0.5)])
    return Case(problem, exact, exact, [d.rng.uniform(0.1, 0.9), 1], {"capacity": d.x**2})


def damped_wave(d):
    d.sometimes_2d()
    omega, decay, k = d.scale(2, 40), d.scale(0.01, 2), int(d.rng.integers(1, 4)) * PI
    phase = d.constant(omega) * d.s + d.constant(d.rng.uniform(0, PI))
    mode = d.constant(d.size) * ufl.cos(d.constant(k) * d.x) * ufl.exp(-d.constant(decay) * d.s)
    rate = -d.constant(omega / d.span) * ufl.sin(phase) - d.constant(decay / d.span) * ufl.cos(
        phase
    )
    system = hdg.systems.diffusion(d.mesh, (omega**2 + decay**2) / (k * d.span) ** 2)
    options = {"inertia": 1, "capacity": 2 * decay / d.span, "velocity": mode * rate}
    exact = mode * ufl.cos(phase)
    return Case(hdg.Problem(system), exact, exact, [d.rng.uniform(0.1, 0.9), 1], options)


KINDS = [
    pulse_in_a_source,
    pulse_in_a_coefficient,
    pulse_through_a_wall,
    latent_heat,
    window_in_a_source,
    logistic_growth,
    growing_mode,
    step_into_a_nonlinear_material,
    sphere,
    damped_wave,
]


def run(seed):
    """The result for a seed, and its largest true error at an output time over the tolerance."""
    d = Draw(seed)
    case, errors = KINDS[seed % len(KINDS)](d), []
    atol = d.size * d.scale(1e-5, 1e-2)

    def measure(state):
        if state.time > 0:
            errors.append(state.solution.l2_error(case.exact) / atol)

    times = d.span * np.array([0, *case.outputs])
    options = {"time": d.t, "atol": atol, "callback": measure, "progress": False}
    return hdg.evolve(case.problem, case.initial, times, **options, **case.options), max(
        errors, default=np.nan
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(4000, 4200), help="first, and end")
    parser.add_argument("--verbose", action="store_true", help="print a line for each problem")
    given, runs = parser.parse_args(), defaultdict(list)
    for seed in range(*given.seeds):
        start, name = perf_counter(), KINDS[seed % len(KINDS)].__name__.replace("_", " ")
        try:
            result, error = run(seed)
            converged, reason = result.converged, result.reason
        except hdg.SolverError as failure:
            converged, reason, error = False, str(failure), np.nan
        runs[name].append((converged, error))
        if given.verbose or not converged or error > 2:
            print(
                f"{seed} {name}: {error:.2g} in {perf_counter() - start:.1f} s, {reason}",
                flush=True,
            )
    print("\n| Kind | Problems | Converged | Beyond twice the tolerance | Largest ratio |")
    print("| --- | --- | --- | --- | --- |")
    for name, found in runs.items():
        errors = [error for converged, error in found if converged]
        false, worst = sum(error > 2 for error in errors), max(errors, default=np.nan)
        print(f"| {name} | {len(found)} | {len(errors)} | {false} | {worst:.2f} |")


if __name__ == "__main__":
    main()
