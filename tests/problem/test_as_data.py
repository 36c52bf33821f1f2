"""A solution as data on other refinements of its starting mesh."""

import exact
import numpy as np
import pytest
import ufl
from meshes import CELLS, DIMENSION, WORLD, curved, random_steps, scrambled, unit

import dolfinx_hphdg as hdg

KINDS = [(cell, "auto") for cell in CELLS] + [("triangle", "hanging"), ("tetrahedron", "hanging")]


def rough(mesh, seed, refinement="auto"):
    """A solution of low degree, which jumps between its cells."""
    *_, hp = random_steps(mesh, seed, 4, refinement, (1, 2), most=30)
    problem = exact.convection_diffusion(mesh, ufl.sin(5 * exact.smooth(mesh)))
    return problem, problem.solve(hp_mesh=hp)


def start(cell):
    return unit(cell, 1) if DIMENSION[cell] == 3 else scrambled(cell, 2)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    ("cell", "refinement"),
    [pytest.param(*k, marks=[pytest.mark.long] * (k == ("tetrahedron", "hanging"))) for k in KINDS],
)
@pytest.mark.cases(2)
def test_integrals_are_exact_on_any_other_mesh(cell, refinement):
    mesh = start(cell)
    problem, source = rough(mesh, 0, refinement)
    data, weight = source.as_data(), exact.polynomial(mesh, 1)
    other, u = exact.poisson(mesh, weight), problem.system.u
    slope = ufl.dot(ufl.grad(u), ufl.grad(weight))
    expected = [source.integrate(f) for f in (u * weight * ufl.dx, u * weight * ufl.ds)]
    expected += [source.integrate(slope * ufl.dx), source.l2_error(weight)]
    v, slope = other.system.u, ufl.dot(ufl.grad(data), ufl.grad(other.system.u))
    for hp in (
        None,
        source.hp_mesh,
        rough(mesh, 1)[1].hp_mesh,
        rough(mesh, 3, "hanging")[1].hp_mesh,
    ):
        there = other.solve(2, hp)
        forms = data * v * ufl.dx, data * other.system.u_hat * ufl.ds, slope * ufl.dx
        found = [*(there.integrate(form) for form in forms), there.l2_error(data)]
        assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("cell", "refinement"), KINDS)
def test_a_finer_mesh_reproduces_it(cell, refinement):
    mesh, dim = start(cell), DIMENSION[cell]
    _, source = rough(mesh, 0, refinement)
    hp = source.hp_mesh.refine(np.arange(len(source.hp_mesh.degrees))[::3], refinement)
    projection = hdg.OneField(mesh, np.zeros((dim, 1, 1)), 1, source.as_data(), stabilization=1e-20)
    copy = hdg.Problem(projection).solve(2, hp)
    assert copy.l2_error(source.as_data()) < 1e-12
    assert source.l2_error(copy.as_data()) < 1e-12
    assert source.l2_error(source.as_data("sigma"), "sigma") < 1e-12
    points = np.random.default_rng(0).random((20, dim))
    assert copy.eval(points) == pytest.approx(source.eval(points), abs=1e-11)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
@pytest.mark.cases(2)
def test_two_fields_as_coefficient_source_and_boundary_value(cell):
    """On a coarse mesh, a quadratic is reproduced only if every integral is exact."""
    mesh = start(cell)
    first, second = (rough(mesh, seed)[1].as_data() for seed in (0, 1))
    u, reaction = exact.polynomial(mesh, 2), 9 + first + second
    system = hdg.systems.diffusion(mesh, 1, reaction * u - ufl.div(ufl.grad(u)), reaction)
    robin = hdg.Robin(9 + first, (9 + first) * u + ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh)))
    assert hdg.Problem(system, [robin]).solve(2).l2_error(u) < 1e-11

    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=second), [hdg.Dirichlet(first)])
    coarse, x = problem.solve(1), ufl.SpatialCoordinate(mesh)[0]
    one = exact.poisson(mesh, 1 + 0 * x + 1e-300 * x)
    reference = one.solve(1, rough(mesh, 0)[1].hp_mesh)
    assert coarse.integrate(x * problem.system.u_hat * ufl.ds) == pytest.approx(
        reference.integrate(x * first * one.system.u * ufl.ds), rel=1e-11
    )
    assert coarse.integrate(problem.system.flux * ufl.ds) == pytest.approx(
        reference.integrate(second * one.system.u * ufl.dx), rel=1e-10
    )


def test_derivatives_on_a_curved_mesh():
    mesh = curved("triangle", 2, 2, lambda x: x + np.roll(x, 1, 1) ** 2 / 5)
    u = exact.polynomial(mesh, 2)
    problem = exact.poisson(mesh, u)
    data = problem.solve(4, rough(mesh, 0)[1].hp_mesh).as_data()
    again = exact.poisson(mesh, data).solve(4)
    assert again.l2_error(u) < 1e-9
    assert again.l2_error(-ufl.grad(data), "sigma") < 1e-8


@pytest.mark.parallel(2)
def test_coupling_two_adaptive_runs(folder):
    mesh = unit("triangle", 2)
    u = exact.smooth(mesh)
    first = hdg.adapt(exact.poisson(mesh, u), 1e-7, strategy=hdg.HOnly(), degree=4, progress=False)
    system = hdg.systems.diffusion(mesh, 1, first.solution.as_data() - ufl.div(ufl.grad(u)), 1)
    second = hdg.adapt(hdg.Problem(system, [hdg.Dirichlet(u)]), 1e-6, progress=False).solution
    assert second.l2_error(u) < 2e-6
    figure = second.plot(exact=first.solution.postprocess().as_data())
    if WORLD.rank == 0:
        assert 0 < figure.axes[2].images[0].get_array().max() < 1e-4


def test_it_belongs_to_its_starting_mesh():
    data = rough(unit("triangle", 2), 0)[1].as_data()
    with pytest.raises(ValueError, match="function 'u'.*another mesh"):
        hdg.Problem(hdg.systems.diffusion(unit("triangle", 2), source=data, reaction=1)).solve()
