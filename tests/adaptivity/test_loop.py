"""How the loop ends, what it keeps, and the interfaces for one's own parts."""

import signal

import exact
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from meshes import SELF, WORLD, centres, unit

import dolfinx_hphdg as hdg


def corner(mesh, size=1.0, length=1.0):
    size, length = (fem.Constant(mesh, default_scalar_type(value)) for value in (size, length))
    x, y = ufl.SpatialCoordinate(mesh) / length
    return exact.poisson(mesh, size * (x**2 + y**2) ** 0.3)


def adapt(problem, **options):
    return hdg.adapt(problem, progress=False, **options)


@pytest.mark.parallel(2)
def test_progress_history_and_callback(capsys):
    seen = []
    result = hdg.adapt(corner(unit("triangle", 2)), rtol=1e-4, callback=seen.append)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (len(result.history) if WORLD.rank == 0 else 0)
    assert result.converged
    assert result.estimate == result.history[-1].estimate <= 1e-4 * result.solution.l2_error(0)
    assert [c.solution.num_dofs for c in seen] == [c.num_dofs for c in result.history]
    assert seen[-1].solution is result.solution
    assert WORLD.allgather(result.history[0]) == [result.history[0]] * WORLD.size


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_cycles": 3}, "max_cycles"),
        ({"max_dofs": 200}, "max_dofs"),
        ({"strategy": hdg.POnly(), "max_degree": 4}, "stalled"),
        ({"strategy": lambda step, indicators: None}, "strategy"),
    ],
)
def test_limits_end_the_loop_with_a_reason(options, reason):
    result = adapt(corner(unit("triangle", 2)), atol=1e-9, **options)
    assert not result.converged
    assert reason in result.reason
    assert len(result.history) <= options.get("max_cycles", 99)
    assert result.solution.num_dofs <= options.get("max_dofs", 10**6)
    assert result.solution.hp_mesh.degrees.max() <= options.get("max_degree", 12)


def test_a_tolerance_below_round_off():
    mesh = unit("triangle", 2)
    for u in (exact.smooth(mesh), exact.polynomial(mesh, 2)):
        result = adapt(exact.poisson(mesh, u), atol=1e-18)
        assert not result.converged
        assert "round-off" in result.reason
        assert result.solution.l2_error(u) < 1e-12
    assert len(adapt(exact.poisson(mesh, u), atol=1e-10).history) == 1
    assert adapt(hdg.Problem(hdg.systems.diffusion(mesh), [hdg.Dirichlet(0)]), rtol=1e-3).converged


def test_cells_too_small_to_split_end_the_loop():
    """u = (1 − x)^(−0.3) needs cells near 1e-25 for this tolerance."""
    mesh = unit("interval", 2)
    u = (1 - ufl.SpatialCoordinate(mesh)[0]) ** -0.3
    result = adapt(hdg.Problem(hdg.systems.advection(mesh, 1, u.dx(0)), [hdg.Inflow(1)]), atol=1e-5)
    assert not result.converged
    assert "too small to split" in result.reason


@pytest.mark.parallel(2)
def test_ctrl_c_on_one_rank_keeps_the_finished_cycles():
    def interrupt(cycle):
        if cycle.index == 2 and WORLD.rank == 0:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = adapt(corner(unit("triangle", 2)), atol=1e-9, callback=interrupt)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (result.converged, result.reason, len(result.history)) == (False, "interrupted", 3)
    assert result.solution.l2_error(0) > 0.5


@pytest.mark.parallel(2)
def test_a_failed_solve_keeps_the_finished_cycles():
    mesh = unit("triangle", 2)
    speed = fem.Constant(mesh, default_scalar_type(1))
    problem = hdg.Problem(hdg.systems.advection(mesh, (speed, 0), exact.smooth(mesh)))

    def stop_the_flow(cycle):
        speed.value = cycle.index < 1

    with pytest.raises(hdg.SolverError) as caught:
        adapt(problem, atol=1e-12, callback=stop_the_flow)
    assert len(caught.value.result.history) == 2
    assert caught.value.result.solution.l2_error(0) > 0.1
    assert not caught.value.result.converged


@pytest.mark.parametrize("refinement", ["conforming", "hanging"])
@pytest.mark.parametrize(("size", "length"), [(1e9, 1), (1, 1e-6), (3e-7, 7e3)])
@pytest.mark.cases(3)
def test_units_do_not_change_the_meshes(size, length, refinement):
    def history(size, length):
        mesh = unit("triangle", 3)
        mesh.geometry.x[:] *= length
        result = adapt(corner(mesh, size, length), rtol=1e-6, refinement=refinement)
        return [(cycle.num_cells, cycle.num_dofs) for cycle in result.history]

    assert history(size, length) == history(1, 1)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("cell", "n"), [("triangle", 4), ("quadrilateral", 2), ("tetrahedron", 1)])
def test_ranks_do_not_change_the_meshes(cell, n):
    histories = []
    for comm in (WORLD, SELF):
        mesh = unit(cell, n, comm)
        x = ufl.SpatialCoordinate(mesh)
        u = ufl.dot(x, x) ** 0.3
        result = adapt(exact.poisson(mesh, u), max_cycles=7, max_degree=3)
        assert result.solution.l2_error(u) < 2 * result.estimate < result.history[0].estimate
        histories.append([(c.num_cells, c.num_dofs, c.estimate) for c in result.history])
    assert np.array(histories[0]) == pytest.approx(np.array(histories[1]), rel=1e-6)


@pytest.mark.parallel(2)
def test_h_only_p_only_and_parts_of_ones_own():
    problem = corner(unit("triangle", 2))
    by_h = adapt(problem, max_cycles=4, strategy=hdg.HOnly(), indicator=hdg.JumpIndicator())
    by_p = adapt(problem, max_cycles=4, strategy=hdg.POnly(0.5))
    assert set(by_h.solution.hp_mesh.degrees) <= {2}
    assert by_h.history[-1].num_cells > by_p.history[-1].num_cells == 8
    assert by_p.history[-1].num_dofs > by_p.history[0].num_dofs

    def on_the_right(step):
        return 1.0 * (centres(step.solution.hp_mesh)[:, 0] > 0.5)

    def split_and_raise(step, indicators):
        return np.flatnonzero(indicators), step.solution.hp_mesh.degrees + (indicators > 0)

    options = {"indicator": on_the_right, "strategy": split_and_raise, "refinement": "hanging"}
    hp = adapt(problem, max_cycles=2, **options).solution.hp_mesh
    assert np.array_equal(hp.degrees, 2 + (centres(hp)[:, 0] > 0.5))
    assert WORLD.allreduce(len(hp.degrees)) == 4 + 16


@pytest.mark.parallel(3)
def test_marking_takes_the_fewest_cells():
    def check(step, indicators):
        everything = np.sort(np.concatenate(WORLD.allgather(indicators)))[::-1]
        for fraction in (0.1, 0.5, 0.8, 0.99):
            count = 1 + np.searchsorted(np.cumsum(everything), fraction * everything.sum())
            assert np.array_equal(
                step.mark(indicators, fraction), indicators >= everything[count - 1]
            )

    def spread(step):
        return np.exp(5 * np.sin(centres(step.solution.hp_mesh) @ [100, 371, 0]))

    assert len(adapt(corner(unit("triangle", 6)), indicator=spread, strategy=check).history) == 1


@pytest.mark.parallel(2)
def test_the_jump_indicator():
    """Of piecewise constants, for which each facet adds its squared jump."""
    mesh = unit("quadrilateral", 2)
    x = ufl.SpatialCoordinate(mesh)[0]
    system = hdg.systems.diffusion(mesh, 1e-30, ufl.conditional(x < 0.5, 1, 4), 1)
    problem = hdg.Problem(system, [hdg.Dirichlet(3, lambda x: np.isclose(x[0], 0))])
    result = adapt(problem, degree=0, max_cycles=1, indicator=hdg.JumpIndicator())
    left = centres(result.solution.hp_mesh)[:, 0] < 0.5
    assert result.indicators.x.array[: len(left)] == pytest.approx(np.sqrt(9 + 4 * left))


def test_a_cycle_on_a_large_mesh_shows_its_tasks(monkeypatch, capsys):
    monkeypatch.setattr("dolfinx_hphdg._adaptivity.loop._LARGE", 0)
    system = hdg.systems.diffusion(unit("triangle", 2), source=1)
    hdg.adapt(hdg.Problem(system, [hdg.Dirichlet(0)]), max_cycles=1)
    tasks = [line.split()[2] for line in capsys.readouterr().out.splitlines()]
    assert tasks[:4] == ["solving", "solving", "estimating", "cells"]
