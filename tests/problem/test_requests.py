"""What is asked for is done, or refused by name."""

import math

import exact
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dolfinx_mesh
from meshes import WORLD, centres, unit

import dolfinx_hphdg as hdg

OPERATORS = {
    "sqrt": (ufl.sqrt, math.sqrt),
    "exp": (ufl.exp, math.exp),
    "ln": (ufl.ln, math.log),
    "erf": (ufl.erf, math.erf),
    "sign": (lambda t: ufl.sign(t - 1), lambda t: -1),
    "atan2": (lambda t: ufl.atan2(t, -2), lambda t: math.atan2(t, -2)),
    "power": (lambda t: (t - 1) ** 3 + 2**t, lambda t: (t - 1) ** 3 + 2**t),
    "extremes": (lambda t: ufl.max_value(t, 1) + ufl.min_value(t, 1), lambda t: 1 + t),
    "logic": (lambda t: ufl.conditional(ufl.Or(ufl.eq(t, 2), ufl.Not(ufl.ne(t, t))), 1, 0), bool),
    "diff": (lambda t: ufl.diff((v := ufl.variable(t)) ** 3, v), lambda t: 3 * t**2),
    "J": (
        lambda t: ufl.bessel_J(2, t),
        lambda t: sum(
            (-1) ** k * (t / 2) ** (2 * k + 2) / math.factorial(k) / math.factorial(k + 2)
            for k in range(9)
        ),
    ),
    **{
        name: (getattr(ufl, name), getattr(math, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
    },
}


def level(make):
    """That which a boundary value made from 0.3 gives to an insulated rod."""
    mesh = unit("interval", 1)
    end = hdg.Dirichlet(make(ufl.SpatialCoordinate(mesh)[0] + 0.3), lambda x: x[0] < 0.5)
    return hdg.Problem(hdg.systems.diffusion(mesh), [end]).solve(1).eval([[0.5]]).item()


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_has_its_value(name):
    make, value = OPERATORS[name]
    assert level(make) == pytest.approx(float(value(0.3)), abs=1e-13)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda t: ufl.bessel_J(0.5, t), "BesselJ of order 0.5"),
        (lambda t: ufl.bessel_I(0, t), "BesselI"),
        (lambda t: ufl.bessel_K(1, t), "BesselK"),
        (ufl.cell_avg, "CellAvg"),
        (ufl.facet_avg, "FacetAvg"),
    ],
)
def test_an_operator_is_refused_by_name(make, name):
    with pytest.raises(ValueError, match=name):
        level(make)


@pytest.mark.parametrize("rule", ["vertex", "GLL", "custom"])
def test_another_quadrature_rule_is_refused(rule):
    problem = hdg.Problem(hdg.systems.diffusion(unit("triangle", 1)), [hdg.Dirichlet(1)])
    with pytest.raises(ValueError, match=rule):
        problem.solve().integrate(problem.system.u * problem.dx(scheme=rule))


@pytest.mark.parallel(3)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_markers_combine_and_a_cut_facet_is_reported(cell):
    mesh = unit(cell, 4)
    x, system = ufl.SpatialCoordinate(mesh)[0], hdg.systems.diffusion(mesh, source=2)
    left = dolfinx_mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: x[0] < 1e-9)
    tags = dolfinx_mesh.meshtags(mesh, mesh.topology.dim - 1, np.sort(left), 7)
    for first in (7, lambda x: np.isclose(x[0], 0)):
        ends = hdg.Dirichlet(0, [first, lambda x: np.isclose(x[0], 1)])
        assert hdg.Problem(system, [ends], facet_tags=tags).solve().l2_error(x * (1 - x)) < 1e-12
    with pytest.warns(UserWarning, match="part of the facet"):
        hdg.Problem(system, [hdg.Dirichlet(0, lambda x: np.isclose(x[0], 0) & (x[1] < 0.6))])


@pytest.mark.parallel(2)
def test_a_moved_refined_mesh_is_refused():
    mesh = unit("triangle", 2)
    hp = hdg.HpMesh(mesh).refine([0])
    hp.mesh.geometry.x[:] *= 1 + (WORLD.rank == 0)
    for use in (
        lambda: exact.poisson(mesh, exact.smooth(mesh)).solve(hp_mesh=hp),
        lambda: hp.refine([0]),
    ):
        with pytest.raises(ValueError, match="has been moved"):
            use()


@pytest.mark.parallel(3)
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "hexahedron"])
def test_the_flux_around_cells_is_their_source(cell):
    mesh = unit(cell, 4)
    dim, middle = mesh.topology.dim, centres(hdg.HpMesh(mesh))
    halves = dolfinx_mesh.meshtags(
        mesh, dim, np.arange(len(middle)), np.int32(1 + (middle[:, 0] > 0.5))
    )
    wall = np.sort(dolfinx_mesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 0.5)))
    system, x = hdg.systems.diffusion(mesh, source=2), ufl.SpatialCoordinate(mesh)[0]
    tags = {"cell_tags": halves, "facet_tags": dolfinx_mesh.meshtags(mesh, dim - 1, wall, 5)}
    problem = hdg.Problem(system, [hdg.Dirichlet(x * (3 - x))], **tags)
    solution = problem.solve(hp_mesh=hdg.HpMesh(mesh).refine(middle[:, 0] < 0.5, "hanging"))
    measures = [
        problem.boundary_of(1),
        problem.boundary_of([1, 2]),
        problem.boundary_of(1, on=5),
        problem.boundary_of(2)(5),
        problem.boundary_of(2, on=lambda x: np.isclose(x[0], 0.5)),
    ]
    fluxes = [solution.integrate(system.flux * measure) for measure in measures]
    assert fluxes == pytest.approx([1, 2, -2, 2, 2], abs=1e-11)
    with pytest.raises(ValueError, match="No facet"):
        problem.boundary_of([1, 2], on=5)
    if dim > 1:
        with pytest.warns(UserWarning, match="boundary_of"):
            assert solution.facet_tags is not None


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_refined_mesh_keeps_its_ghosts(cell):
    mesh = unit(cell, 4)
    x = ufl.SpatialCoordinate(mesh)[0]
    hp = hdg.HpMesh(mesh, 1)
    hp = hp.refine(np.arange(len(hp.degrees)))
    u = exact.poisson(mesh, 1 + x).solve(hp_mesh=hp).u
    on_plane = ufl.conditional(abs(ufl.SpatialCoordinate(hp.mesh)[0] - 0.5) < 1e-12, 1, 0)
    assert exact.integral(ufl.avg(on_plane * u) * ufl.dS) == pytest.approx(1.5)
