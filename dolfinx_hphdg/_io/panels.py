"""Draws single panels on Matplotlib's axes."""

from typing import Any

import numpy as np

from .._base.arrays import Array
from .files import optional_import
from .profile import Profile
from .raster import Raster
from .subject import Quantity

History = tuple[str, list[int], list[float]]  # A label, the unknowns and the errors

_CONSTANT = 1e-10  # A range, over the values' size, that is only a solver's round-off
_ERROR_RANGE = 1e-5  # The least error to show, over the largest
_BUT_FOR_A_PEAK = 99.8  # The percentile to end the colours at, where a flux or stress is singular
_ARROWS = 260  # In a whole panel
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def field_map(axes: Any, raster: Raster, quantity: Quantity, values: Array) -> None:
    """Colours, and for a vector in an undeformed domain also arrows."""
    sizes = quantity.size(values)
    low, high = _limits(sizes)
    usual = float(np.nanpercentile(sizes, _BUT_FOR_A_PEAK))
    has_peak = (
        len(quantity.entries) > 1
        and _CONSTANT * high < usual - low < (high - low) / 2
        and high == np.nanmax(sizes)
    )
    high = usual if has_peak else high
    image = _image(axes, raster, sizes, vmin=low, vmax=high)
    bar = _colour_bar(axes, raster, image, extend="max" if has_peak else "neither")
    unit = _rescale(bar.ax.yaxis, low, high)
    name = quantity.name if len(quantity.entries) == 1 else f"|{quantity.name}|"
    axes.set_title(unit.format(name) + raster.caption)
    if raster.outline is not None:
        x, y = _centres(raster)
        axes.contour(
            x, y, raster.outline, [0.5], colors="0.45", linewidths=0.8, linestyles="dashed"
        )
    elif quantity.is_vector and np.nanmax(sizes) > 0:
        _arrows(axes, raster, values[..., quantity.entries], sizes)


def error_map(axes: Any, raster: Raster, quantity: Quantity, errors: Array) -> None:
    """In a logarithmic scale."""
    sizes, low, high = _error_sizes(quantity, errors, _ERROR_RANGE)
    _colour_bar(
        axes, raster, _image(axes, raster, sizes, cmap="magma", norm="log", vmin=low, vmax=high)
    )
    axes.set_title(f"|error of {quantity.name}|")


def degree_map(axes: Any, raster: Raster) -> None:
    """With the cells' edges, which fade where they would hide the colours."""
    degrees, cells = raster.columns[..., 0], np.nan_to_num(raster.cells, nan=-1)
    low, high = int(np.nanmin(degrees)), int(np.nanmax(degrees))
    colours = optional_import("matplotlib", "Plotting").colormaps["Spectral_r"]
    shades = np.linspace(0.1, 0.9, high - low + 1) if high > low else [0.3]
    colours = optional_import("matplotlib.colors", "Plotting").ListedColormap(colours(shades))
    style = {"cmap": colours, "vmin": low - 0.5, "vmax": high + 0.5}
    bar = _colour_bar(axes, raster, _image(axes, raster, degrees, **style))
    bar.set_ticks(range(low, high + 1, 1 + (high - low) // 12))
    is_edge = (np.diff(cells, axis=1, append=cells[:, -1:]) != 0) | (
        np.diff(cells, axis=0, append=cells[-1:]) != 0
    )
    crowding = np.pad(is_edge.astype(float), 3, mode="edge")
    for axis in (0, 1):
        crowding = np.lib.stride_tricks.sliding_window_view(crowding, 7, axis).mean(axis=2)
    ink = np.zeros((*cells.shape, 4), dtype=np.uint8)
    ink[..., 3] = 255 * is_edge * np.interp(crowding, [0.3, 1], [0.75, 0.35])
    _image(axes, raster, ink, interpolation="bilinear")
    axes.set_title("degree")


def field_curves(axes: Any, profile: Profile, quantity: Quantity, values: Array) -> None:
    """One for each entry, or for a modulus."""
    if quantity.is_modulus:
        values, quantity = quantity.size(values)[:, None], Quantity(f"|{quantity.name}|", [0])
    for k, entry in enumerate(quantity.entries):
        axes.plot(profile.positions, values[:, entry], label=f"{quantity.name}[{k}]")
    low, high = _limits(values[:, quantity.entries])
    axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    if len(quantity.entries) > 1:
        axes.legend(fontsize="small", ncols=1 + len(quantity.entries) // 5)
    _abscissa(
        axes, profile, _rescale(axes.yaxis, low, high).format(quantity.name) + profile.caption
    )


def error_curve(axes: Any, profile: Profile, quantity: Quantity, errors: Array) -> None:
    """In a logarithmic scale."""
    axes.semilogy(
        profile.positions, _error_sizes(quantity, errors, _ERROR_RANGE**2)[0], linewidth=1
    )
    _abscissa(axes, profile, f"|error of {quantity.name}|")


def degree_curve(axes: Any, profile: Profile) -> None:
    """With a mark where each cell starts."""
    degrees, marked = np.floor(profile.columns[:, 0]), profile.is_new_cell
    low, high = int(np.nanmin(degrees)), int(np.nanmax(degrees))
    axes.plot(profile.positions, degrees)
    axes.plot(
        profile.positions[marked], np.full(marked.sum(), low - 0.3), "k|", markeredgewidth=0.6
    )
    axes.set(yticks=range(low, high + 1, 1 + (high - low) // 12), ylim=(low - 0.5, high + 0.5))
    _abscissa(axes, profile, "degree, and the cells")


def history_curve(axes: Any, history: History) -> None:
    """The error against the unknowns."""
    label, sizes, errors = history
    axes.plot(sizes, errors, "o-", markersize=3, label=label)
    axes.set(
        xlabel="trace unknowns",
        title="error",
        label="history",
        yscale="log" if max(errors) > 0 else "linear",
    )
    if max(sizes) > 10 * min(sizes):
        ticker = optional_import("matplotlib.ticker", "Plotting")
        steps = (1, 2, 5) if max(sizes) < 100 * min(sizes) else (1,)
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))  # "20k" fits a narrow panel.
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.locator_params(axis="x", nbins=5, integer=True)
    axes.grid(alpha=0.3)
    axes.legend()


def time_curves(axes: Any, times: list[float], columns: list[list[float]]) -> None:
    """The step and the estimate over time, and on the right the unknowns."""
    right = axes.twinx()
    for own, values, label, color in zip(
        (axes, axes, right),
        columns,
        ("step", "estimate", "unknowns"),
        ("C0", "C1", "C2"),
        strict=True,
    ):
        if np.nanmax([0, *values]) > 0:
            own.step(times, values, color, label=label, where="pre")
    axes.set(xlabel="time", title="history", label="history", yscale="log" if times else "linear")
    right.set(ylim=(0, 1.3 * max(columns[2], default=1)))
    right.tick_params(axis="y", colors="C2")
    axes.grid(alpha=0.3)
    right.legend(handles=[*axes.lines, *right.lines], loc="best")


def _limits(values: Array) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if high - low > _CONSTANT * abs(high):
        return low, high
    margin = abs(high) / 10 or 1
    return low - margin, high + 1.005 * margin  # The very middle lies between two colours.


def _error_sizes(quantity: Quantity, errors: Array, least: float) -> tuple[Array, float, float]:
    sizes = np.abs(quantity.size(errors))
    high = float(np.nanmax(sizes)) or 1e-16
    return np.maximum(sizes, least * high), least * high, high


def _rescale(axis: Any, low: float, high: float) -> str:
    """Give an axis short labels. Returns what they stand for, with {} for the quantity."""
    span, offset, text = high - low, 0.0, "{}"
    if span < 5e-3 * max(abs(low), abs(high)):
        digits = (round((low + high) / 2, n) for n in range(-300, 300))
        offset = next(c for c in digits if low - 2 * span <= c <= high + 2 * span)
        text = f"{{}} {'−' if offset > 0 else '+'} {abs(offset):.15g}"
    power = int(np.floor(np.log10(max(abs(low - offset), abs(high - offset)))))
    power = 0 if -2 <= power < 4 else power // 3 * 3
    if power:
        text = (f"({text})" if offset else text) + f" / 10{str(power).translate(_SUPERSCRIPTS)}"
    ticker, ends = (
        optional_import("matplotlib.ticker", "Plotting"),
        (np.array([low, high]) - offset) / 10.0**power,
    )
    if offset or power:
        ticks = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*ends).round(9) + 0.0
        labels = [f"{tick:g}".replace("-", "−") for tick in ticks]
        axis.set_major_locator(ticker.FixedLocator(offset + ticks * 10.0**power))
        axis.set_major_formatter(ticker.FixedFormatter(labels))
    else:
        axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
    return text


def _abscissa(axes: Any, profile: Profile, title: str) -> None:
    low, high = profile.positions.min(), profile.positions.max()
    axes.set_xlim(low - (high - low) / 40, high + (high - low) / 40)
    axes.set(xlabel=_rescale(axes.xaxis, low, high).format(profile.label), title=title)
    axes.grid(alpha=0.3)


def _image(axes: Any, raster: Raster, image: Array, **style: Any) -> Any:
    sides = np.ptp(raster.window, axis=0)
    stretch = sides[0] / sides[1] / raster.aspect
    shown = axes.imshow(
        image,
        origin="lower",
        extent=raster.window.T.ravel(),
        aspect=stretch,
        **({"interpolation": "nearest"} | style),
    )
    for k, axis in enumerate((axes.xaxis, axes.yaxis)):
        label = _rescale(axis, *raster.window[:, k]).format("xyz"[raster.axes[k]])
        axis.set_label_text(label + ", stretched" * bool(stretch ** (2 * k - 1) > 1.01))
    return shown


def _colour_bar(axes: Any, raster: Raster, image: Any, **style: Any) -> Any:
    width = 0.045 * min(raster.aspect, 1) ** -0.6 / max(raster.aspect, 1) ** 0.6
    return axes.figure.colorbar(image, cax=axes.inset_axes([1 + width * 0.7, 0, width, 1]), **style)


def _centres(raster: Raster) -> list[Array]:
    counts = raster.cells.shape[::-1]
    return [
        a + (b - a) * (np.arange(n) + 0.5) / n
        for (a, b), n in zip(raster.window.T, counts, strict=True)
    ]


def _arrows(axes: Any, raster: Raster, vectors: Array, sizes: Array) -> None:
    """On a slice, a dot points along the axis that is not shown, and a cross against it."""
    step = int(np.sqrt(sizes.size / _ARROWS))
    rows, columns = (
        slice((n - 1) % step // 2 + step // 2 * ((n - 1) % step < step // 2), None, step)
        for n in sizes.shape
    )
    x, y = np.meshgrid(*(t[own] for t, own in zip(_centres(raster), (columns, rows), strict=True)))
    vectors, sizes = vectors[rows, columns], sizes[rows, columns]
    if not np.any(sizes > 0):
        return
    # A singularity would make all other arrows vanish.
    vectors = vectors / np.maximum(np.percentile(sizes[sizes > 0], 90), sizes)[..., None]
    flat = vectors[..., raster.axes]
    lengths = np.linalg.norm(flat, axis=2)
    shown, width = lengths > 0.08, raster.cells.shape[1]
    if vectors.shape[2] == 3:
        normal = vectors[..., 3 - sum(raster.axes)]
        for sign, marker in ((1, "o"), (-1, "X")):
            own = (sign * normal > 3 * lengths) & (sign * normal > 0.08)
            shown &= ~own
            axes.scatter(
                x[own],
                y[own],
                30 * np.abs(normal[own]),
                "white",
                marker=marker,
                edgecolors="black",
                linewidths=0.3,
            )
    if shown.any():
        style = {"color": "white", "edgecolor": "black", "linewidth": 0.25, "pivot": "mid"}
        axes.quiver(
            x[shown],
            y[shown],
            *flat[shown].T,
            scale=1.15 * width / step,
            width=0.1 * step / width,
            **style,
        )
