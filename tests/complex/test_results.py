"""What users do with a complex solution."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import SELF, WORLD, random_hp, side_tags, unit

import dolfinx_hphdg as hdg

pytestmark = pytest.mark.parallel(2, 3)
POINTS = np.array([[0.2, 0.7], [0.9, 0.1]])
KAPPA = 2 - 1j


def exact(x):
    return (1 + 2j) * x[0] ** 2 + 3j * x[1]


def create(comm=WORLD):
    mesh = unit("triangle", 2, comm)
    system = hdg.systems.diffusion(mesh, KAPPA, -KAPPA * (2 + 4j))
    return hdg.Problem(system, [hdg.Dirichlet(exact)], facet_tags=side_tags(mesh))


@pytest.fixture(scope="module")
def solved():
    problem = create()
    return problem, problem.solve(hp_mesh=random_hp(problem.system.mesh, 2, (2, 3), 1))


def test_values_and_parts(solved):
    problem, solution = solved
    system, values = problem.system, exact(POINTS.T)
    for own, part in ((solution, np.asarray), (solution.real, np.real), (solution.imag, np.imag)):
        assert own.eval(POINTS) == pytest.approx(part(values))
        assert own.eval(POINTS).dtype == part(values).dtype
        assert own.l2_error(lambda x, part=part: part(exact(x))) < 1e-11
        assert own.postprocess().eval(POINTS) == pytest.approx(part(values))
        assert own.integrate(hdg.PointValue(POINTS[0])) == pytest.approx(part(values[0]))
        flux = own.integrate(system.flux * problem.ds(2))
        assert flux == pytest.approx(part(-KAPPA * (2 + 4j)))
        assert isinstance(flux, complex if own is solution else float)
        assert own.integrate(1j * system.u * problem.dx) == pytest.approx(
            1j * part(1 / 3 + 13j / 6)
        )
    assert solution.real.integrate(system.u**2 * problem.dx) == pytest.approx(1 / 5)
    assert solution.integrate(ufl.conj(system.u) * problem.dx) == pytest.approx(1 / 3 - 13j / 6)
    assert solution.imag.imag.l2_error(0) == 0
    assert solution.imag.real.eval(POINTS) == pytest.approx(values.imag)


def test_a_complex_function_for_dolfinx(solved):
    solution = solved[1]
    assert solution.u.x.array.dtype == solution.sigma.x.array.dtype == np.complex128
    expected = fem.Function(solution.u.function_space, dtype=np.complex128)
    expected.interpolate(exact)
    assert np.allclose(solution.u.x.array, expected.x.array)
    assert np.allclose(solution.imag.u.x.array, expected.x.array.imag)
    assert solution.l2_error(solution.u) < 1e-12


def test_as_data_and_the_conservative_flux(solved):
    problem, solution = solved
    mesh = problem.system.mesh
    copy = hdg.Problem(
        hdg.systems.diffusion(mesh, 1, solution.as_data(), 1), [hdg.Dirichlet(exact)]
    )
    assert copy.solve(1).integrate(ufl.grad(solution.as_data())[1] * copy.dx) == pytest.approx(3j)
    assert solution.l2_error(solution.real.as_data() + 1j * solution.imag.as_data()) < 1e-13
    assert solution.l2_error(solution.conservative_flux(), "sigma") < 1e-11
    assert solution.imag.l2_error(solution.imag.conservative_flux(), "sigma") < 1e-11


def test_paraview_gets_both_parts(solved, folder):
    solved[1].write(folder / "u.vtu")
    written = meshio.read(folder / "u.vtu")
    data = written.point_data
    assert set(data) == {"u_real", "u_imag", "sigma_real", "sigma_imag"}
    assert np.allclose(data["u_real"] + 1j * data["u_imag"], exact(written.points.T))


def test_pictures(solved, monkeypatch):
    monkeypatch.setattr(hdg._io.raster, "_PIXELS", 3600)
    solution = solved[1]
    maps, curves = solution.plot(exact=exact), solution.plot(line=[(0, 0), (1, 0)])
    arrows, part = solution.plot(field="sigma"), solution.imag.plot()
    if WORLD.rank == 0:
        titles = [[axes.get_title() for axes in f.axes] for f in (maps, arrows, part)]
        assert titles == [
            ["Re u", "|u|", "degree", "|error of u|"],
            ["|Re sigma|", "|sigma|", "degree"],
            ["u", "degree"],
        ]
        assert maps.axes[3].images[0].get_array().max() < 1e-11
        x, modulus = curves.axes[1].lines[0].get_data()
        assert np.nanmax(np.abs(modulus - np.sqrt(5) * x**2)) < 1e-6


def test_saving(solved, folder):
    problem, solution = solved
    for name, own in {
        "both": solution,
        "part": solution.imag,
        "raised": solution.postprocess(),
    }.items():
        own.save(folder / f"{name}.npz")
        for other in (problem, create(SELF)):
            loaded = other.load(folder / f"{name}.npz")
            assert loaded.eval(POINTS) == pytest.approx(own.eval(POINTS))
            assert loaded.eval(POINTS).dtype == own.eval(POINTS).dtype
    flux = problem.system.flux * problem.ds(2)
    assert problem.load(folder / "both.npz").integrate(flux) == pytest.approx(
        solution.integrate(flux)
    )


def test_real_and_complex_files_serve_both_kinds_of_problem(solved, folder):
    problem, solution = solved
    real = hdg.Problem(hdg.systems.diffusion(problem.system.mesh), [hdg.Dirichlet(lambda x: x[0])])
    real.solve(1).save(folder / "real.npz")
    solution.save(folder / "complex.npz")
    assert problem.load(folder / "real.npz").eval(POINTS).tolist() == pytest.approx([0.2, 0.9])
    assert real.load(folder / "complex.npz").eval(POINTS) == pytest.approx(exact(POINTS.T))
    assert real.solve(1).eval(POINTS).dtype == np.float64
    waves = [hdg.Problem(hdg.systems.helmholtz(problem.system.mesh, 1, source=1)) for _ in range(2)]
    waves[0].solve().save(folder / "wave.npz")
    assert waves[1].load(folder / "wave.npz").eval(POINTS).tolist() == pytest.approx([-1, -1])


@pytest.mark.parametrize("kind", ["lu", "mg", "gamg"])
def test_petscs_solvers(kind):
    mesh = unit("triangle", 4)
    system = hdg.systems.diffusion(mesh, KAPPA, -KAPPA * (2 + 4j))
    problem = hdg.Problem(system, [hdg.Dirichlet(exact)], petsc_options={"pc_type": kind})
    assert problem.solve(2).l2_error(exact) < 1e-9
