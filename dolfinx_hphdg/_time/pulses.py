"""Finds, by interval arithmetic, where UFL data switch and where they have a pulse inside a step.

Each steep subexpression (*node*) is bounded over a time and a cell or facet of the starting mesh.
An *instant* is a time without length. A range is stored as (−low, high), so both ends are alike.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import classes as uc

from .._base.arrays import Array
from .._base.parallel import all_reduce, anywhere
from .._compiler.expansion import Input
from .._compiler.integrals import Domain
from .._compiler.intervals import Bounds
from .._compiler.kernel import Kernel
from .._compiler.symbols import RegionIndex, with_imaginary
from .._mesh.forest import Forest
from .._mesh.regions import Regions
from .._sampling.sampler import Sampler
from .stepper import margin

_PARTS = 16  # Into so many parts a time is divided to look closer
_MOST_LOOKS = 300  # The most closer looks in one search. Loose bounds could ask for any number.
_INSIDE = 0.25, 0.5, 0.75  # About where a step has stages between its ends
_SUSPECT = 4  # No smooth function passes its samples by so many times their spread.
_FAINT = 1e-6  # An excess below this part of the node's largest value is ignored.
_MOST_FIELDS = 6  # Each field that varies in a cell doubles its corners.
_AT_ONCE = 1 << 16  # The bounds to find in one call


class BoundedData:
    """The parts of a kernel that depend on t, x and given data. Its searches are collective."""

    def __init__(
        self, regions: Regions, domain: Domain, kernel: Kernel, time: Any, span: list[float]
    ) -> None:
        start, fields = regions.start, [i for i in kernel.inputs if _is_field(i)][:_MOST_FIELDS]
        self._comm, space_dim = start.comm, start.cell.dim
        dim = space_dim + len(fields)  # The values of fields count as coordinates too.
        linear, units, reads_x = {}, np.eye(2 + dim), False  # Factors of 1, t and those
        for variable, wanted in zip(kernel.variables, kernel.inputs, strict=True):
            source, k, _ = wanted
            if source is time:
                linear[variable] = units[1]
            elif wanted in fields:
                linear[variable], reads_x = units[2 + space_dim + fields.index(wanted)], True
            elif isinstance(source, fem.Constant):
                values = with_imaginary(np.ravel(source.value), True, kernel.name)
                linear[variable] = values[k] * units[0]
            elif isinstance(source, uc.SpatialCoordinate) or (
                isinstance(source, str) and source == "inside"
            ):
                linear[variable], reads_x = units[2 + k], True
        self._bounds = bounds = Bounds(kernel.outputs, linear, 1 + dim)
        conditions = bounds.comparisons + bounds.kinks()
        in_time, in_space = bounds.reading([0]), bounds.reading(range(1, 1 + dim))
        self.steep = np.array([n for n in bounds.steep if n in in_time], dtype=int)
        self._conditions = np.array([n for n in conditions if n in in_time], dtype=int)
        self.is_empty = not len(self.steep) and not len(self._conditions)
        self._only_in_time = np.array([n for n in self.steep if n not in in_space], dtype=int)
        is_local = reads_x and not in_space.isdisjoint([*self.steep, *self._conditions])
        self._corners = np.zeros((1, 1, dim))
        if is_local:
            self._corners = _corners(regions, domain, fields)
        self._count = int(all_reduce(self._comm, self._corners.shape[1]))
        if len(self.steep):
            whole = self._over(self.steep, np.array(span[:1]), np.array(span[-1:]))
            sizes = np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).max(axis=(1, 2, 3), initial=0)
            self._floors = _FAINT * all_reduce(self._comm, sizes, MPI.MAX)[:, None, None, None]

    def values(self, time: float) -> list[Array]:
        """The steep nodes that depend on nothing but the time."""
        point = np.append(time, np.zeros(self._corners.shape[2]))[None]
        return list(np.nan_to_num(self._bounds.at(self._only_in_time, point)))

    def _over(self, nodes: Array, starts: Array, ends: Array) -> Array:
        """The ranges [node][end][time][cell or facet] over some times."""
        count, items, dim = self._corners.shape
        corners = np.empty((2, count, len(starts), items, 1 + dim))
        corners[..., 0] = np.array([starts, ends])[:, None, :, None]
        corners[..., 1:] = self._corners[:, None]
        ranges = self._bounds.over(
            nodes, corners.reshape(2 * count, -1, 1 + dim), np.zeros((1, 1 + dim))
        )
        return (ranges * [[-1], [1]]).reshape(len(nodes), 2, len(starts), items)

    def _anywhere(self, mask: Array) -> Array:
        """For each time of a mask [...][time][cell or facet], whether it holds on any rank."""
        return all_reduce(self._comm, 1.0 * mask.any(axis=(*range(mask.ndim - 2), -1))) > 0

    def first_switch(self, start: float, end: float) -> float | None:
        """The time just before a condition or a kink changes in all of a cell or facet at once."""
        nodes, waiting, width = self._conditions, [(start, end)], margin(start, end) / 2
        for _ in range(_MOST_LOOKS if len(nodes) else 0):
            if not waiting:
                break
            grid = np.linspace(*waiting.pop(), _PARTS + 1)
            instants = self._over(nodes, grid, grid)
            is_known = instants.sum(axis=1) == 0
            is_open = is_known[:, :-1] & is_known[:, 1:]
            if grid[1] - grid[0] <= width:
                has_switched = self._anywhere(is_open & (np.diff(instants[:, 1], axis=1) != 0))
                if has_switched.any():
                    return float(grid[has_switched.argmax()])
                continue
            is_open &= self._over(nodes, grid[:-1], grid[1:]).sum(axis=1) > 0
            waiting += [
                (grid[k], grid[k + 1]) for k in np.flatnonzero(self._anywhere(is_open))[::-1]
            ]
        return None

    def first_pulse(self, times: Array, is_fresh: bool) -> float | None:
        """A time in the first pulse that the steps between some times would not sample.

        If the first step `is_fresh`, no stage has sampled the data at its start.
        """
        for start, end, seen in self._suspect_steps(times, is_fresh) if len(self.steep) else []:
            time = self._witness(start, end, seen)
            if time is not None:
                return time
        return None

    @np.errstate(invalid="ignore", over="ignore")
    def _suspect_steps(self, times: Array, is_fresh: bool) -> list[tuple[float, float, Array]]:
        """The steps whose bounds are beyond the range that their samples allow, with that range."""
        suspects, size = [], max(_AT_ONCE // self._count, 1)
        for first in range(0, len(times) - 1, size):
            starts, ends = times[:-1][first : first + size], times[1:][first : first + size]
            gap = margin(starts[0], ends[-1])
            starts, ends = starts + gap, ends - gap
            at = np.concatenate([starts + part * (ends - starts) for part in (0, 1, *_INSIDE)])
            samples = np.stack(np.split(self._over(self.steep, at, at), 2 + len(_INSIDE), axis=2))
            if is_fresh and first == 0:
                samples[0, :, :, 0] = samples[1, :, :, 0]
            # One sample inside may hit a pulse by luck that the true stages miss.
            seen = np.maximum(samples[:2].max(axis=0), np.median(samples[2:], axis=0))
            spread = np.ptp(np.concatenate([samples[:2], seen[None]]), axis=0)
            allowed = seen + _SUSPECT * spread + self._floors
            is_suspect = self._anywhere(self._over(self.steep, starts, ends) > allowed)
            suspects += [
                (starts[k], ends[k], allowed[:, :, [k]]) for k in np.flatnonzero(is_suspect)
            ]
        return suspects

    @np.errstate(invalid="ignore", over="ignore")
    def _witness(self, start: float, end: float, allowed: Array) -> float | None:
        """The first time in a step at which a node is near a peak beyond the range `allowed`."""
        waiting, width = [(start, end)], margin(start, end)
        for _ in range(_MOST_LOOKS):
            if not waiting:
                break
            grid = np.linspace(*waiting.pop(), _PARTS + 1)
            most = self._over(self.steep, grid[:-1], grid[1:]) - allowed
            is_open = most > 0
            # A pulse is witnessed where the samples reach half of what its bound says.
            reached = self._over(self.steep, grid[1:], grid[1:]) - allowed
            peak = np.where(np.isfinite(most), most, reached).max(axis=2, keepdims=True, initial=0)
            is_witnessed = self._anywhere(is_open & (reached > peak / 2))
            if is_witnessed.any():
                return float(grid[1 + is_witnessed.argmax()])
            if grid[1] - grid[0] > width:
                is_high = self._anywhere(is_open & ~(most < peak / 2))
                waiting += [(grid[k], grid[k + 1]) for k in np.flatnonzero(is_high)[::-1]]
        return None


def _is_field(wanted: Input) -> bool:
    """Whether an input is a real value of a function, or the choice in a dict by region."""
    is_value = wanted.component >= 0 and not wanted.directions
    return is_value and isinstance(wanted.source, fem.Function | RegionIndex)


def _corners(regions: Regions, domain: Domain, fields: list[Input]) -> Array:
    """The corners [corner][cell or facet][coordinate] of a domain on this rank, in x and fields."""
    start, geometry = regions.start, regions.start.geometry
    cells: Any = slice(None) if domain.region is None else domain.region
    if domain.on_sides and domain.region is not None:
        cells, facets = np.nonzero(domain.region)
        corners = geometry.vertices[cells[:, None], start.cell.facets[facets]].swapaxes(0, 1)
    else:
        corners = geometry.nodes[cells].swapaxes(0, 1)
    if fields:
        forest = Forest.of_start(start)
        sampler = Sampler(forest, np.zeros(forest.num_cells, dtype=np.int32), regions)
    for field in fields:
        ends = sampler.range_in_cells(field)[:, None, cells, None]
        shape = (len(corners), corners.shape[1], 1)
        both = [np.concatenate([corners, np.broadcast_to(end, shape)], axis=2) for end in ends]
        corners = np.concatenate(both) if anywhere(start.comm, ends[0] != ends[1]) else both[0]
    return corners
