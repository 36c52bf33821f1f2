"""Draws rasters and convergence histories. It needs no display and leaves pyplot alone."""

import io
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._base.parallel import collective
from .files import optional_import, replacing
from .raster import Raster

History = tuple[str, list[int], list[float]]  # A label, the unknowns and the errors


def draw(path: str | PathLike | None, raster: Raster, history: History | None = None) -> Any:
    """The figure on rank 0, and None elsewhere. It is also saved if there is a path."""
    comm, figure = raster.comm, None
    with collective(comm):
        if comm.rank == 0:
            figure = _figure(raster, history)
    if path is not None:
        target = Path(path) if Path(path).suffix else Path(path).with_suffix(".png")
        with replacing(comm, target) as temporary, collective(comm):
            if figure is not None:
                figure.savefig(temporary)
    return figure


def _figure(raster: Raster, history: History | None) -> Any:
    panels = [_field, _degrees] + [_errors] * (raster.errors is not None)
    count = len(panels) + (history is not None)
    rows = 2 if count == 4 else 1
    figure = optional_import("matplotlib.figure", "Plotting").Figure(
        figsize=(4.9 * count / rows, 4.1 * rows), dpi=140, layout="constrained"
    )
    grid = figure.subplots(rows, count // rows).ravel()
    for axes, panel in zip(grid, panels, strict=False):
        panel(axes, raster)
        axes.set_xlabel(raster.axes[0][0])
        axes.locator_params(axis="x", nbins=5)
    if history is not None:
        grid[-1].loglog(*history[1:], "o-", markersize=3, label=history[0])
        grid[-1].set(xlabel="trace unknowns", title="error", label="history")
        grid[-1].tick_params(axis="x", which="minor", labelrotation=45, labelsize="x-small")
        grid[-1].grid(alpha=0.3)
        grid[-1].legend()

    def as_png() -> bytes:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
        return buffer.getvalue()

    figure._repr_png_ = as_png  # A notebook shows it without pyplot's help.
    return figure


def _image(axes: Any, raster: Raster, image: Any, **style: Any) -> Any:
    edges = [(1.5 * t[0] - 0.5 * t[1], 1.5 * t[-1] - 0.5 * t[-2]) for _, t in raster.axes]
    aspect = "equal" if 1 / 8 < np.ptp(edges[0]) / np.ptp(edges[1]) < 8 else "auto"
    axes.set_ylabel(raster.axes[1][0])
    return axes.imshow(image, origin="lower", extent=(*edges[0], *edges[1]), aspect=aspect, **style)


def _field(axes: Any, raster: Raster) -> None:
    values, is_scalar = raster.values, raster.values.shape[2] == 1
    if len(raster.axes) == 1:
        axes.plot(raster.axes[0][1], values[0])
        axes.set_title(raster.name)
        return
    size = values[..., 0] if is_scalar else np.linalg.norm(values, axis=2)
    axes.figure.colorbar(_image(axes, raster, size))
    axes.set_title((raster.name if is_scalar else f"|{raster.name}|") + raster.plane)
    if raster.arrows is not None and np.nanmax(np.abs(values[..., raster.arrows])) > 0:
        step = max(values.shape[:2]) // 20
        some = slice(step // 2, None, step)
        arrows = np.moveaxis(values[some, some][..., raster.arrows], 2, 0)
        axes.quiver(*(t[some] for _, t in raster.axes), *arrows, color="white", pivot="mid")


def _degrees(axes: Any, raster: Raster) -> None:
    axes.set_title("degree" + raster.plane)
    cells = raster.cells
    edges = (np.diff(cells, axis=1, append=cells[:, -1:]) != 0) | (
        np.diff(cells, axis=0, append=cells[-1:]) != 0
    )
    low, high = int(np.nanmin(raster.degrees)), int(np.nanmax(raster.degrees))
    if len(raster.axes) == 1:
        x = raster.axes[0][1]
        axes.plot(x, raster.degrees[0])
        axes.plot(x[edges[0]], raster.degrees[edges], "k|")
        axes.set_yticks(range(low, high + 1))
        return
    colours = (
        optional_import("matplotlib", "Plotting").colormaps["Spectral_r"].resampled(high - low + 1)
    )
    image = _image(
        axes,
        raster,
        raster.degrees,
        cmap=colours,
        vmin=low - 0.5,
        vmax=high + 0.5,
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ticks=range(low, high + 1))
    _image(axes, raster, edges[..., None] * np.array([0, 0, 0, 0.8]))


def _errors(axes: Any, raster: Raster) -> None:
    assert raster.errors is not None
    axes.set_title(f"|error of {raster.name}|" + raster.plane)
    most = max(float(np.nanmax(raster.errors)), 1e-300)
    errors = np.maximum(raster.errors, 1e-5 * most)
    if len(raster.axes) == 1:
        axes.semilogy(raster.axes[0][1], errors[0])
    else:
        axes.figure.colorbar(_image(axes, raster, errors, cmap="magma", norm="log"))
