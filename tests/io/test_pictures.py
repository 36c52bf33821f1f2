"""What pictures show."""

import exact
import numpy as np
import pytest
import ufl
from meshes import WORLD, curved, random_hp, unit

import dolfinx_hphdg as hdg


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(hdg._io.raster, "_PIXELS", 10_000)


def pixels(axes):
    """The image, and the coordinates of its pixels."""
    image, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    x, y = ((np.arange(n) + 0.5) / n for n in image.shape[::-1])
    return image, *np.meshgrid(left + x * (right - left), bottom + y * (top - bottom))


@pytest.mark.parallel(3)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("window", [None, [(0.6, 0.5), (0.6 + 2e-6, 0.5 + 1e-6)]])
@pytest.mark.cases(5)
def test_every_pixel_of_a_curved_mesh_has_its_value(cell, window):
    mesh = curved(cell, 1, 2, lambda x: x + 0.3 * np.eye(x.shape[1])[0] * x[:, 1:2] ** 2)
    u = ufl.SpatialCoordinate(mesh)[0] + 3 * ufl.SpatialCoordinate(mesh)[1]
    figure = exact.poisson(mesh, u).solve(hp_mesh=random_hp(mesh, 0, (3, 4), 1)).plot(window=window)
    assert (figure is None) == (WORLD.rank > 0)
    if figure is not None:
        image, x, y = pixels(figure.axes[0])
        pixel, outside = x[0, 1] - x[0, 0], np.abs(x - 0.3 * y**2 - 0.5) - 0.5
        assert np.abs(image - x - 3 * y).max() < 1.5 * pixel
        mask = np.ma.getmaskarray(image)
        assert not mask[outside < -pixel].any() and mask[outside > pixel].all()
        assert figure.axes[0].get_xlabel() == ("(x − 0.6) / 10⁻⁶" if window else "x")


@pytest.mark.parallel(2)
def test_a_file_with_all_panels(folder, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    mesh = unit("triangle", 1)
    u = exact.polynomial(mesh, 2)
    result = hdg.adapt(exact.poisson(mesh, u), max_cycles=1, progress=False)
    figure = result.plot(folder / "u.png", exact=u + 1e-3)
    assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    if figure is not None:
        assert np.array(pixels(figure.axes[2])[0]) == pytest.approx(1e-3)
        assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_a_line_misses_no_layer(cell):
    mesh = unit(cell, 2)
    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)[0]
    system = hdg.systems.convection_diffusion(mesh, [1, 0][:dim], 1e-6, 1)
    ends = hdg.Dirichlet(0, lambda x: np.abs(x[0] - 0.5) > 0.4999)
    solution = hdg.adapt(hdg.Problem(system, [ends]), atol=1e-7, progress=False).solution
    figure = solution.plot(line=[(0, 0), (1, 0)] if dim == 2 else None)
    if figure is not None:
        x, u = figure.axes[0].lines[0].get_data()
        assert u == pytest.approx(x - np.exp((x - 1) / 1e-6), abs=1e-3)
        assert u.max() > 0.9999 and u[-1] < 1e-3


def test_components_constants_and_arrows():
    mesh = unit("tetrahedron", 1)
    x, y, z = ufl.SpatialCoordinate(mesh)
    solution = exact.poisson(mesh, 3 * y + 4 * z).solve(1)
    axes = solution.plot(field="sigma", component=1, plane=("z", 1)).axes[0]
    assert axes.get_title() == "sigma[1] at z = 1"
    assert np.array(pixels(axes)[0]) == pytest.approx(-3)
    assert axes.images[0].get_clim() == pytest.approx((-3.3, -2.7), abs=0.01)
    arrows = solution.plot(field="sigma", plane=("x", 0.5)).axes[0].collections[-1]
    assert (pytest.approx(-0.6), pytest.approx(-0.8)) == (arrows.U, arrows.V)


def test_sound_is_a_pressure_and_a_velocity():
    system = hdg.systems.acoustics(unit("triangle", 1), source=(7, 3, 4))
    panels = hdg.Problem(system, [hdg.Inflow((7, 3, 4))]).solve(1).plot().axes
    found = {axes.get_title(): pixels(axes)[0].mean() for axes in panels[:2]}
    assert found == pytest.approx({"pressure": 7, "|velocity|": 5})


@pytest.mark.parallel(2)
def test_a_deformed_shape():
    mesh = unit("triangle", 2)
    shear = hdg.Dirichlet((1e-3 * ufl.SpatialCoordinate(mesh)[1], 0))
    solution = hdg.Problem(hdg.systems.elasticity(mesh, 1, 0.3), [shear]).solve(1)
    figure = solution.plot(deform=500)
    if figure is not None:
        image, x, y = pixels(figure.axes[0])
        outside = np.maximum(np.abs(x - y / 2 - 0.5), np.abs(y - 0.5)) - 0.5
        assert not image.mask[outside < -0.01].any() and image.mask[outside > 0.01].all()
        assert np.abs(image - 1e-3 * y).max() < 1e-6


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": (0, 1)}, "two points with 2"),
        ({"window": [(0, 0), (0, 1)]}, "too small"),
        ({"window": [(2, 2), (3, 3)]}, "misses the mesh"),
        ({"line": [(2, 2), (3, 3)]}, "misses the mesh"),
        ({"line": [(0, 0), (0, 0)]}, "must differ"),
        ({"deform": True}, "such as a displacement"),
        ({"plane": ("z", 0)}, "for 3D meshes"),
    ],
)
def test_bad_views(arguments, message):
    solution = hdg.Problem(hdg.systems.diffusion(unit("triangle", 1)), [hdg.Dirichlet(1)]).solve(1)
    with pytest.raises(ValueError, match=message):
        solution.plot(**arguments)
