"""Problem.from_forms"""

import cavity
import exact
import pytest
import ufl
import uncondensed
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import exterior_facet_indices
from meshes import SELF, forest_of, hanging_family, random_hp, scrambled, side_tags, tags_by, unit
from ufl import dot, grad, inner

import dolfinx_hphdg as hdg


def every_facet(mesh):
    return ufl.Measure("ds", mesh, subdomain_data=[(1, uncondensed.facet_pairs(mesh).ravel())])


def interior_penalty(mesh, degree, u_exact, p_K, family="DG"):
    facet_mesh, entity_map = cavity.all_facets(mesh)
    spaces = [
        fem.functionspace(mesh, (family, degree)),
        fem.functionspace(facet_mesh, ("DG", degree)),
    ]
    mixed = ufl.MixedFunctionSpace(*spaces)
    (u, u_bar), (v, v_bar) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    dx, ds = ufl.Measure("dx", mesh), every_facet(mesh)(1)
    n, c = ufl.FacetNormal(mesh), 1 + ufl.SpatialCoordinate(mesh)[0]
    a = inner(c * grad(u), grad(v)) * dx - inner(c * (u - u_bar), dot(grad(v), n)) * ds
    a += (
        inner(
            c * (8 * (p_K + 1) ** 2 / ufl.CellDiameter(mesh) * (u - u_bar) - dot(grad(u), n)),
            v - v_bar,
        )
        * ds
    )
    L = inner(-ufl.div(c * grad(u_exact)), v) * dx
    return spaces, entity_map, a, L


def boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 3), ("tetrahedron", 1)])
@pytest.mark.cases(1)
def test_interior_penalty_equals_dolfinx(cell, n):
    mesh = scrambled(cell, n, comm=SELF)
    spaces, entity_map, a, L = interior_penalty(mesh, 3, exact.polynomial(mesh, 3), 3)
    fixed = {1: (boundary(mesh), fem.Function(spaces[1]))}
    expected, _ = uncondensed.solve_forms(a, L, spaces, entity_map, fixed)
    zero = fem.Constant(spaces[1].mesh, default_scalar_type(0))
    L += inner(zero, ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))[1]) * ufl.Measure(
        "dx", spaces[1].mesh
    )
    solution = hdg.Problem.from_forms(a, L, [hdg.Dirichlet(0)], cell_boundaries=1).solve()
    assert set(solution.hp_mesh.degrees) == {3}
    assert solution.l2_error(expected) < 1e-10 * solution.l2_error(0)


def test_stokes_equals_dolfinx():
    mesh = scrambled("triangle", 3, comm=SELF)
    x, y = ufl.SpatialCoordinate(mesh)
    facet_mesh, entity_map = cavity.all_facets(mesh)
    source = ufl.as_vector([y**2, x])
    spaces, a, L = cavity.stokes_forms(mesh, facet_mesh, 2, 2, source, ds=every_facet(mesh))
    wall = fem.Function(spaces[2])
    wall.interpolate(lambda x: (x[1] ** 2, x[0]))
    u, p, _, _ = uncondensed.solve_forms(a, L, spaces, entity_map, {2: (boundary(mesh), wall)})
    solution = hdg.Problem.from_forms(a, L, [hdg.Dirichlet(source)], cell_boundaries=1).solve()
    assert solution.l2_error(u) < 1e-10
    assert solution.l2_error(p - exact.integral(p * ufl.dx), 1) < 1e-9


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    ("cell", "n", "viscosity"),
    [("triangle", 3, 1.0), ("triangle", 3, 1e-5), ("tetrahedron", 1, 1.0)],
)
@pytest.mark.cases(2)
def test_stokes_velocity_is_divergence_free(cell, n, viscosity):
    mesh = scrambled(cell, n)
    source = viscosity * exact.vector(exact.smooth, mesh, mesh.topology.dim)
    facet_mesh = cavity.all_facets(mesh)[0]
    _, a, L = cavity.stokes_forms(mesh, facet_mesh, 2, hdg.CellDegree(mesh), source, viscosity)
    problem = hdg.Problem.from_forms(a, L, [hdg.Dirichlet(0)], cell_boundaries=1)
    u, p = problem.solve(hp_mesh=random_hp(mesh, 0, (2, 4), 1)).fields
    size = exact.integral(inner(grad(u), grad(u)) * ufl.dx)
    assert exact.integral(inner(ufl.div(u), ufl.div(u)) * ufl.dx) < 1e-20 * size
    assert size > 1e-5
    assert exact.integral(p * ufl.dx) == pytest.approx(0, abs=1e-12)


def test_a_regularised_pressure_keeps_its_digits():
    mesh = unit("triangle", 3)
    x, y = ufl.SpatialCoordinate(mesh)
    spaces, a, L = cavity.stokes_forms(
        mesh, cavity.all_facets(mesh)[0], 2, 2, ufl.as_vector([-1, 0])
    )
    mixed = ufl.MixedFunctionSpace(*spaces)
    a -= (
        1e-14
        * inner(ufl.TrialFunctions(mixed)[1], ufl.TestFunctions(mixed)[1])
        * ufl.Measure("dx", mesh)
    )
    u = ufl.as_vector([y**2, 0])
    assert (
        hdg.Problem.from_forms(a, L, [hdg.Dirichlet(u)], cell_boundaries=1).solve().l2_error(u)
        < 1e-11
    )


def test_rates_with_cell_degrees_and_hanging_nodes():
    errors = []
    for hp in hanging_family("quadrilateral", (4, 8), 2):
        u = exact.smooth(forest_of(hp).start.mesh)
        *_, a, L = interior_penalty(
            forest_of(hp).start.mesh, 1, u, hdg.CellDegree(forest_of(hp).start.mesh)
        )
        problem = hdg.Problem.from_forms(a, L, [hdg.Dirichlet(u)], cell_boundaries=1)
        errors.append(problem.solve(hp_mesh=hp).l2_error(u))
    assert exact.rate(errors) > 2.8
    result = hdg.adapt(problem, atol=1e-7, progress=False)
    assert result.converged
    assert result.solution.l2_error(u) < 2e-7


@pytest.mark.parallel(2)
def test_tagged_terms_and_a_tensor_field():
    """A mixed method for a vector Laplacian, with a Robin term on one side and a tagged source."""
    mesh = unit("triangle", 2)
    facet_mesh = cavity.all_facets(mesh)[0]
    elements = [(mesh, 2, (2,)), (facet_mesh, 2, (2,)), (mesh, 1, (2, 2))]
    mixed = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("DG", p, s)) for m, p, s in elements))
    (u, u_bar, G), (v, v_bar, H) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    dx = ufl.Measure("dx", mesh, subdomain_data=tags_by(mesh, 2, lambda x: 1 + (x[0] > 0.5)))
    ds, n = ufl.Measure("ds", mesh, subdomain_data=side_tags(mesh)), ufl.FacetNormal(mesh)
    known = exact.vector(exact.polynomial, mesh, 2, 2)
    a = (inner(G, H) + inner(u, ufl.div(H)) + inner(G, grad(v))) * dx - inner(u_bar, H * n) * ds(99)
    a += inner(u - u_bar - G * n, v - v_bar) * ds(99) + 3 * inner(u_bar, v_bar) * ds(2)
    L = inner(-ufl.div(grad(known)), v) * dx((1, 2)) + inner(
        grad(known) * n + 3 * known, v_bar
    ) * ds(2)
    bcs = [hdg.Dirichlet(known, [1, 3], field=1), hdg.Neumann(grad(known) * n, 4)]
    problem = hdg.Problem.from_forms(a, L, bcs, cell_boundaries=99, facet_tags=side_tags(mesh))
    solution = problem.solve(hp_mesh=random_hp(mesh, 1))
    assert solution.l2_error(known) < 1e-11
    assert solution.l2_error(grad(known), 1) < 1e-10
    assert solution.integrate(G[0, 1] * problem.dx) == pytest.approx(
        exact.integral(known[0].dx(1) * dx)
    )


@pytest.mark.parallel(2)
def test_forms_that_cannot_be_condensed():
    mesh = unit("triangle", 2)
    spaces, _, a, L = interior_penalty(mesh, 2, exact.smooth(mesh), 2)
    mixed = ufl.MixedFunctionSpace(*spaces)
    (u, u_bar), (v, v_bar) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    dx, ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh)(1)

    def solve(a, L=L):
        hdg.Problem.from_forms(a, L, [hdg.Dirichlet(0)], cell_boundaries=1).solve()

    with pytest.raises(ValueError, match="dS integral couples two cells"):
        solve(a + inner(ufl.jump(u), ufl.jump(v)) * ufl.Measure("dS", mesh))
    with pytest.raises(ValueError, match="is continuous"):
        solve(*interior_penalty(mesh, 2, exact.smooth(mesh), 2, "Lagrange")[2:])
    with pytest.raises(ValueError, match="cell block is singular"):
        solve(inner(grad(u), grad(v)) * dx + inner(u_bar, v_bar) * ds)
    with pytest.raises(ValueError, match="Second derivatives"):
        solve(a + inner(ufl.div(grad(u)), v) * dx)
    with pytest.raises(ValueError, match="no trace field"):
        solve(inner(u, v) * dx)
    with pytest.raises(ValueError, match="cell_boundaries is not the tag"):
        hdg.Problem.from_forms(a, L, cell_boundaries=2)
    with pytest.raises(ValueError, match="must be a trace field"):
        hdg.Problem.from_forms(a, L, [hdg.Dirichlet(0, field=0)], cell_boundaries=1)
