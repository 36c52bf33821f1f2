"""The demos reach their published numbers and their targets."""

import runpy
import sys
from pathlib import Path

import cavity
import cold_plate
import conforming
import cooks_membrane
import cylinder_wake
import duct
import e1_corner
import e2_anisotropy
import e3_battery
import elastic_wave
import electromagnet
import exact
import experiment
import fichera
import hb1_boundary_layer
import hp1_advection
import melting
import more_problems
import numpy as np
import own_system
import pytest
import radiating_fin
import rotating_hill
import rubber_pad
import skin_effect
import transport
import ufl
from dolfinx.mesh import CellType

import dolfinx_hphdg as hdg

DEMOS = Path(__file__).parents[1] / "demos"
# From plain DOLFINx. A long test computes them again.
CHIP_TEMPERATURE, FICHERA_INTEGRAL = 31.6985, 0.39697


@pytest.mark.parallel(2)
def test_first_steps(folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = runpy.run_path(DEMOS / "first_steps.py")
    assert names["error"] <= 1e-8
    assert names["result"].solution.num_dofs <= 3000
    assert {path.name for path in (folder / "output").iterdir()} == {"corner.vtu", "corner.png"}


@pytest.mark.parametrize(
    ("create", "atol", "most"),
    [
        (hb1_boundary_layer.create, 1e-5, 25_000),
        (more_problems.front, 1e-4, 25_000),
        (more_problems.crack, 1e-8, 3_500),
    ],
)
@pytest.mark.cases(2)
def test_accuracy_per_unknown(create, atol, most):
    case = create()
    result = hdg.adapt(case.problem, atol, refinement=case.refinement, progress=False)
    assert result.converged
    assert case.error(result.solution) <= atol
    assert result.solution.num_dofs <= most


@pytest.mark.long
def test_accuracy_per_unknown_at_a_jump():
    """The estimate varies by a quarter from cycle to cycle there, so the budget ends this run."""
    case = hp1_advection.create()
    result = hdg.adapt(case.problem, 1e-2, max_dofs=18_000, max_cycles=35, progress=False)
    assert case.error(result.solution) <= 2e-2


@pytest.mark.parametrize(
    ("create", "points"),
    [
        (e1_corner.create, [(562, 4.1e-2), (1084, 7.3e-3), (2200, 1.4e-3)]),
        (hb1_boundary_layer.create, [(4475, 1.0e-3), (28553, 1.1e-4)]),
        (more_problems.front, [(27224, 5.1e-2)]),
        (hp1_advection.create, [(8309, 2.9e-2), (16619, 2.2e-2)]),
    ],
)
@pytest.mark.cases(2)
def test_the_papers_method(create, points):
    """The points come from an independent NumPy code, with other quadrature for rough data."""
    limit = int(1.05 * points[-1][0])
    result, errors = experiment.run(create("upwind"), "jump", 0.01, max_dofs=limit, progress=False)
    sizes = np.array([cycle.num_dofs for cycle in result.history])
    for size, error in points:
        nearest = np.abs(sizes - size).argmin()
        assert sizes[nearest] == pytest.approx(size, rel=0.05)
        assert 1 / 1.6 < errors[nearest] / error < 1.6


@pytest.mark.parametrize(
    ("approach", "sizes"),
    [("jump", [168, 224, 280, 327, 586]), ("adjoint", [168, 207, 258, 309, 512])],
)
def test_the_papers_method_takes_the_released_steps(approach, sizes):
    result, _ = experiment.run(
        more_problems.layers("upwind"), approach, max_cycles=5, progress=False
    )
    assert [cycle.num_dofs for cycle in result.history] == sizes


@pytest.mark.parametrize(
    ("create", "atol"),
    [
        (e1_corner.create, 1e-5),
        (e3_battery.create, 5e-2),
        (hp1_advection.create, 1e-7),
        *((lambda e=e: hb1_boundary_layer.create(epsilon=e), 1e-8) for e in (1e-2, 1e-3, 1e-4)),
    ],
)
@pytest.mark.cases(3)
def test_goal_values(create, atol):
    case = create()
    result = hdg.adapt(
        case.problem, atol, goal=case.goal, refinement=case.refinement, progress=False
    )
    assert result.converged
    assert result.history[-1].goal_value == pytest.approx(case.goal_value, abs=2 * atol)


@pytest.mark.long
def test_anisotropy():
    case = e2_anisotropy.create()
    points, values = np.array([[0.51, 0.5], [0.21, 0.2]]), [0.654114, 0.730176]
    assert case.exact(points.T) == pytest.approx(values, abs=1e-6)
    result = hdg.adapt(case.problem, 1e-5, goal=hdg.PointValue(points[0]), progress=False)
    assert result.solution.eval(points[:1]) == pytest.approx(values[:1], abs=2e-5)
    for ratio in (10, 1000):
        case = e2_anisotropy.create(ratio=ratio)
        solution = hdg.adapt(case.problem, 2e-3, progress=False).solution
        assert case.error(solution) < 4e-3
        assert solution.integrate(case.goal) == pytest.approx(0, abs=1e-7)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "name", ["e1_corner", "e2_anisotropy", "e3_battery", "hp1_advection", "hb1_boundary_layer"]
)
@pytest.mark.cases(2)
def test_experiments_run_every_approach(name, folder, monkeypatch):
    monkeypatch.setattr(hdg._io.raster, "_PIXELS", 3600)
    arguments = [
        "--approach",
        "all",
        "--omega",
        "0.1",
        "--max-cycles",
        "2",
        "--output",
        str(folder),
    ]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(DEMOS / f"{name}.py", run_name="__main__")
    e1_corner.MPI.COMM_WORLD.barrier()
    assert len(list(folder.glob("*.png"))) == len(list(folder.glob("*.vtu"))) == 3


def test_exponential_convergence_on_the_l_shape():
    case = more_problems.l_shape(cell_type=CellType.quadrilateral)
    found = [hdg.adapt(case.problem, 10.0**-k, progress=False).solution for k in range(3, 10)]
    roots, errors = np.cbrt([s.num_dofs for s in found]), [case.error(s) for s in found]
    slope, intercept = np.polyfit(roots, np.log(errors), 1)
    assert slope < -1
    assert np.abs(np.log(errors) - slope * roots - intercept).max() < 1.5
    assert errors[-1] < 2e-9


@pytest.mark.parallel(2)
def test_cooks_membrane():
    result = cooks_membrane.solve()
    assert result.converged
    assert result.history[-1].goal_value == pytest.approx(23.97, abs=5e-3)


@pytest.mark.parallel(2)
def test_fichera():
    """The solution has the symmetry of its corner, and the integral of a conforming one."""
    result = fichera.solve(rtol=1e-2)
    values = result.solution.eval([[0.3, -0.2, -0.6], [-0.6, 0.3, -0.2], [-0.2, -0.6, 0.3]])
    assert result.converged
    assert result.history[-1].num_cells > 7
    assert values == pytest.approx(values[0], rel=1e-8)
    assert exact.integral(result.solution.u * ufl.dx) == pytest.approx(FICHERA_INTEGRAL, rel=1e-2)


@pytest.mark.parallel(2)
def test_cold_plate():
    problem = cold_plate.create()
    result = cold_plate.solve(problem, atol=0.02)
    assert result.history[-1].goal_value == pytest.approx(CHIP_TEMPERATURE, abs=0.04)
    water = problem.system.flux * problem.boundary_of("aluminium", on="channel")
    assert result.solution.integrate(water) == pytest.approx(cold_plate.POWER)


@pytest.mark.long
def test_the_references_are_those_of_lagrange_elements():
    """Degrees 4 and 5 give 31.689 and 31.696 K, so degree 6 is about 0.003 K short of the limit."""
    part = hdg.read_mesh(DEMOS / "cold_plate.msh")
    assert conforming.cold_plate(part, degree=6) == pytest.approx(CHIP_TEMPERATURE, abs=1e-4)
    assert exact.integral(conforming.fichera() * ufl.dx) == pytest.approx(
        FICHERA_INTEGRAL, abs=1e-5
    )


def test_cavity():
    """−0.20519 is the known velocity at the centre of the Stokes cavity."""
    for component, value in enumerate([-0.20519, 0]):
        goal = hdg.PointValue([0.5, 0.5], component)
        result = hdg.adapt(cavity.create(), atol=5e-5, goal=goal, progress=False)
        assert result.solution.integrate(goal) == pytest.approx(value, abs=1e-4)


@pytest.mark.long
def test_own_system_and_transport_conserve():
    problem = own_system.create()
    solution = hdg.adapt(problem, atol=1e-3, progress=False).solution
    lost, gained = (solution.integrate(flux * problem.ds) for flux in problem.system.flux)
    assert lost == pytest.approx(-gained, rel=1e-10)
    assert 0.5 < gained < 0.8  # An ideal counterflow exchanger with these data passes 4 / 5.
    assert solution.eval([[1, 0.3]]).sum() == pytest.approx(1, abs=2e-3)

    problem = transport.create()
    solution = hdg.adapt(problem, atol=1e-2, progress=False).solution
    assert solution.integrate(problem.system.flux * problem.ds) == pytest.approx(0, abs=1e-12)
    assert 0.1 < solution.eval(np.linspace([2, 0], [2, 1], 50)).max() < 1


def test_the_rotating_hill():
    result, hill = rotating_hill.solve(1e-3)
    unknowns = [step.num_dofs for step in result.history]
    assert result.converged
    assert result.solution.l2_error(hill) < 1e-3
    assert max(unknowns[len(unknowns) // 2 :]) <= max(unknowns[: len(unknowns) // 2])


@pytest.mark.long
def test_the_melting_front_is_neumanns():
    result = melting.solve()
    assert result.converged
    assert result.solution.l2_error(melting.exact) < 0.02 * result.solution.l2_error(0)


def test_a_blow_leaves_its_impulse_in_the_block():
    problem, result = elastic_wave.solve(0.05, 2 * elastic_wave.DURATION)
    momentum = elastic_wave.DENSITY * result.velocity.integrate(problem.system.u[1] * problem.dx)
    impulse = elastic_wave.PRESSURE * elastic_wave.DURATION * elastic_wave.WIDTH * np.pi**0.5 / 4
    assert result.converged and momentum == pytest.approx(-impulse, rel=2e-3)


@pytest.mark.long
def test_the_wake_has_johns_largest_forces():
    forces = cylinder_wake.solve(cylinder_wake.channel(), end=6)[1]
    drag, lift = map(cylinder_wake.largest, forces.T)
    assert drag == pytest.approx(cylinder_wake.DRAG, rel=5e-3)
    assert lift == pytest.approx(cylinder_wake.LIFT, rel=2e-2)


def test_the_fin_radiates_what_it_takes_in():
    problem, result = radiating_fin.solve(1e-5)
    emitted = 0.8 * 5.67e-8 * (problem.system.u_hat**4 - 300**4)
    radiated = result.solution.integrate(emitted * problem.ds - emitted * problem.ds(1))
    assert result.converged
    assert radiated == pytest.approx(result.history[-1].goal_value, 1e-8)


def test_a_bonded_pad_is_stiffer_than_a_sliding_one(monkeypatch):
    """Without a Poisson ratio nothing bulges, and the two are equally stiff."""
    assert rubber_pad.solve((3, 3, 2), 2)[1] > 2
    monkeypatch.setattr(rubber_pad, "POISSON_RATIO", 0)
    assert rubber_pad.solve((3, 3, 2), 2)[1] == pytest.approx(1)


def test_the_flow_in_a_duct_develops():
    assert duct.solve((6, 3, 3), 2)[1] == pytest.approx(2.096, rel=5e-3)


def test_only_a_fast_field_is_screened():
    assert skin_effect.solve(0.01, 3, 2)[1] == pytest.approx(1, rel=1e-4)
    assert skin_effect.solve(50, 3, 2)[1] < 0.3


def test_an_iron_core_gathers_the_flux():
    """Without it, the field is a little below that of Biot and Savart for a coil in free space."""
    air, iron = (electromagnet.solve(relative, steps=6, degree=1)[1] for relative in (1, 1000))
    half_widths, half_length = np.linspace(0.0205, 0.0295, 10), 0.02
    angles = np.arctan(half_length / np.sqrt(2 * half_widths**2 + half_length**2))
    free = electromagnet.MU_0 * 1000 / (2 * half_length) * np.mean(angles) * 4 / np.pi
    assert 0.8 * free < air < free and 5 * air < iron < 20 * air
