"""Conditions on interior facets, and at points."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from meshes import CELLS, DIMENSION, random_hp, tags_by, unit
from user_forms import interior_penalty

import dolfinx_hphdg as hdg

pytestmark = pytest.mark.parallel(3)


def slabs(cell, n=2):
    """The facets at x = 0, ½ and 1 have the tags 1, 2 and 3, and the halves 1 and 2."""
    mesh, dim = unit(cell, n), DIMENSION[cell]
    tags = {
        "facet_tags": tags_by(
            mesh, dim - 1, lambda x: np.isclose(x[0] * 2 % 1, 0) * (1 + 2.01 * x[0])
        ),
        "cell_tags": tags_by(mesh, dim, lambda x: 1 + (x[0] > 0.5)),
    }
    return mesh, ufl.SpatialCoordinate(mesh)[0], tags


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.cases(2)
def test_a_contact_resistance_between_two_slabs(cell):
    mesh, x, tags = slabs(cell)
    system, hp = hdg.systems.diffusion(mesh, {1: 2, 2: 5}), random_hp(mesh, 0, (1, 2))
    R = fem.Constant(mesh, default_scalar_type(0))
    ends = [hdg.Dirichlet(1, 1), hdg.Dirichlet(0, 3)]
    problem = hdg.Problem(
        system, [*ends, hdg.Interface(R, lambda x: np.isclose(x[0], 0.5))], **tags
    )
    for R.value in (0, 0.3, 1e4):
        q, solution = 1 / (0.25 + float(R.value.real) + 0.1), problem.solve(hp_mesh=hp)
        assert solution.l2_error(ufl.conditional(x < 0.5, 1 - q * x / 2, q * (1 - x) / 5)) < 1e-10
        found = [
            solution.integrate(v * problem.boundary_of(2, 2)) for v in (system.flux, system.u_hat)
        ]
        assert found == pytest.approx([-q, q / 10], rel=1e-7)
    result = hdg.adapt(problem, atol=1e-8, degree=3, progress=False)
    assert result.converged and len(result.history) == 1


@pytest.mark.parametrize(
    ("cell", "forms"), [("interval", False), ("triangle", True), ("hexahedron", False)]
)
def test_values_sources_and_cracks(cell, forms):
    mesh, x, tags = slabs(cell)
    ends, hat = [hdg.Dirichlet(0, 1), hdg.Dirichlet(1, 3)], ufl.min_value(x, 1 - x)
    step = ufl.conditional(x < 0.5, 0, 1)
    for conditions, u in [
        ([hdg.Dirichlet(2, 2)], x + 3 * hat),
        ([hdg.Neumann(4, 2)], x + 2 * hat),
        ([hdg.Robin(4, 6, 2)], x + hat),
        ([hdg.Interface(np.inf, 2)], step),
        ([hdg.Interface(1, 2), hdg.Neumann(4, 2)], (x + step) / 2 + 2 * hat),
    ]:
        if forms:
            problem = interior_penalty(
                mesh, fem.Constant(mesh, default_scalar_type(0)), ends + conditions, **tags
            )
        else:
            problem = hdg.Problem(hdg.systems.diffusion(mesh), ends + conditions, **tags)
        assert problem.solve(hp_mesh=random_hp(mesh, 1, (1, 2), 1)).l2_error(u) < 1e-11


@pytest.mark.parametrize("diffusivity", [None, 1e-11])
def test_a_surface_source_in_a_flow_leaves_the_upstream_side_alone(diffusivity):
    mesh, x, tags = slabs("triangle")
    system, inlet = hdg.systems.advection(mesh, (2, 0)), hdg.Inflow(1)
    if diffusivity:
        system, inlet = (
            hdg.systems.convection_diffusion(mesh, (2, 0), diffusivity),
            hdg.Dirichlet(1, 1),
        )
    problem = hdg.Problem(system, [inlet, hdg.Neumann(6, 2)], **tags)
    solution = problem.solve(hp_mesh=random_hp(mesh, 1, (1, 2), 1))
    assert solution.l2_error(ufl.conditional(x < 0.5, 1, 4)) < 1e-7
    assert solution.integrate(system.flux * problem.boundary_of(1, 2)) == pytest.approx(2)


def test_a_spring_with_its_own_stiffness_in_shear():
    mesh, x, tags = slabs("quadrilateral")
    y, traction = ufl.SpatialCoordinate(mesh)[1], np.array([1, 2])
    R = np.array([[3, 0.5], [0.5, 1]])
    u = ufl.as_vector([x + 4 * y, 0]) + ufl.conditional(x < 0.5, 0, 1) * ufl.as_vector(R @ traction)
    conditions = [hdg.Dirichlet(u), hdg.Interface(R, 2)]
    problem = hdg.Problem(hdg.systems.elasticity(mesh, 1, 0), conditions, **tags)
    assert problem.solve(hp_mesh=random_hp(mesh, 1, (1, 2), 1)).l2_error(u) < 1e-11


def test_a_free_plate_pulled_along_its_crack():
    mesh = unit("triangle", 4)
    x, y = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([x - 0.5, -0.3 * (y - 0.5)])
    crack = hdg.Interface(np.inf, lambda x: np.isclose(x[1], 0.5) & (np.abs(x[0] - 0.5) < 0.2501))
    system, pull = hdg.systems.elasticity(mesh, 1, 0.3, plane="stress"), ufl.FacetNormal(mesh)[0]
    assert hdg.Problem(system, [crack, hdg.Neumann((pull, 0))]).solve(2).l2_error(u) < 1e-10
    with pytest.raises(ValueError, match="incompatible"):
        hdg.Problem(system, [crack, hdg.Neumann((pull + 1e-4, 0))]).solve(2)


def test_adapting_to_the_tip_of_a_crack():
    mesh = unit("triangle", 2)
    x, y = (t - 0.5 for t in ufl.SpatialCoordinate(mesh))
    u = (x**2 + y**2) ** 0.25 * ufl.sin(ufl.atan2(y, x) / 2)
    crack = hdg.Interface(np.inf, lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.5001))
    result = hdg.adapt(
        hdg.Problem(hdg.systems.diffusion(mesh), [hdg.Dirichlet(u), crack]), 1e-6, progress=False
    )
    assert result.converged
    assert result.solution.l2_error(u) < 2e-6


@pytest.mark.parametrize(
    "cell",
    ["interval", "triangle", "quadrilateral", pytest.param("tetrahedron", marks=pytest.mark.long)],
)
@pytest.mark.parametrize("where", [(0.5, 0.5, 0.5), (0.5, 0.3, 0.2), (0.37, 0.58, 0.41)])
@pytest.mark.cases(4)
def test_adapting_to_a_point_source(cell, where):
    mesh, dim = unit(cell, 2), DIMENSION[cell]
    r = ufl.sqrt(
        sum((x - c) ** 2 for x, c in zip(ufl.SpatialCoordinate(mesh), where, strict=False))
    )
    u, atol = {
        1: (-r / 2, 1e-6),
        2: (-ufl.ln(r) / (2 * np.pi), 1e-4),
        3: (1 / (4 * np.pi * r), 3e-2),
    }[dim]
    system = hdg.systems.diffusion(mesh)
    problem = hdg.Problem(system, [hdg.Dirichlet(u), hdg.PointSource(where[:dim], 1)])
    result = hdg.adapt(problem, atol, progress=False)
    assert result.converged
    assert result.solution.l2_error(u) < 2 * atol
    assert result.solution.integrate(system.flux * problem.ds) == pytest.approx(1)


def test_point_forces_are_reciprocal():
    mesh = unit("triangle", 2)
    system, hp = hdg.systems.elasticity(mesh, 1, 0.3), random_hp(mesh, 0)
    a, b = [1, 0.5], [0.4, 0.7]
    clamp = hdg.Dirichlet(0, lambda x: np.isclose(x[0], 0))
    first, second = (
        hdg.Problem(system, [clamp, force]).solve(hp_mesh=hp)
        for force in (hdg.PointSource(a, (2, 0)), hdg.PointSource(b, (0, 2)))
    )
    assert first.eval([b])[0, 1] == pytest.approx(second.eval([a])[0, 0], rel=1e-10)
    assert first.integrate(system.flux[0] * ufl.ds) == pytest.approx(2)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([hdg.Interface(-1, 2)], "must not be negative"),
        ([hdg.Interface(1, 1)], "names a boundary facet"),
        ([hdg.Interface(1, lambda x: x[0] > 2)], "no interior facet"),
        ([hdg.Interface(1, 2), hdg.Dirichlet(0, 2)], "Interface and Dirichlet overlap"),
        ([hdg.Interface(np.inf, 2), hdg.Neumann(1, 2)], "Interface and Neumann overlap"),
        ([hdg.TotalFlux(1, 2)], "names an interior facet"),
        ([hdg.PointSource((2, 0.5), 1)], "outside the domain"),
        ([hdg.PointSource((0.5, 0.5), (1, 2))], "shape of a PointSource"),
    ],
)
def test_bad_interior_conditions(conditions, message):
    mesh, _, tags = slabs("triangle")
    with pytest.raises(ValueError, match=message):
        hdg.Problem(hdg.systems.diffusion(mesh), [hdg.Dirichlet(0, 3), *conditions], **tags).solve()
