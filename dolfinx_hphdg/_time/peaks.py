"""Finds steps that carry u across a narrow peak of the data, such as a reaction's window.

Where no stage falls on the peak, all runs miss it alike. Each steep subexpression (*node*) is
therefore bounded, by interval arithmetic, along the path that a point takes in a step.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import all_reduce, collective
from .._compiler.integrals import Integral
from .._compiler.intervals import Bounds
from .._discretization.nonlinear import NonlinearDiscretization
from .._formulation.formulation import Formulation, compiled_once

_PROMINENT = 0.25  # By this part of its whole range, a peak rises above both ends of the step.
_PARTS, _LEVELS = 16, 8  # A closer look divides a path into so many parts, so many times.
_MOST_SUSPECTS = 64  # The most paths that get a closer look, for each node


def first_skipping_step(
    discretization: NonlinearDiscretization, vectors: Sequence[Array]
) -> int | None:
    """The first of the steps between some vectors that passes over a peak, if any. Collective."""
    first = len(vectors)
    for integral, bounds, nodes in steep_terms(discretization.formulation):
        paths, is_blind = _paths(discretization, integral, vectors)
        first = min(first, _first_peak(bounds, nodes, paths, is_blind, discretization.space.comm))
    return first if first < len(vectors) - 1 else None


@compiled_once
def steep_terms(formulation: Formulation) -> list[tuple[Integral, Bounds, Array]]:
    """The integrals that have steep nodes in u, with bounds over their inputs, and those nodes."""
    terms = []
    for integral in formulation.residual:
        if integral.domain.on_sides and integral.domain.region is None:
            continue  # It has only the cells' data again, and a stabilisation.
        bounds, nodes = integral.kernel.steep_in_solution
        if len(nodes):
            terms.append((integral, bounds, nodes))
    return terms


def _paths(
    discretization: NonlinearDiscretization, integral: Integral, vectors: Sequence[Array]
) -> tuple[Array, Array]:
    """The inputs [vector][cell or side][input] at one point of each, and a mask [step][the same].

    The mask is True where a value moves further in the step than it varies across the cell. Other
    cells have points on either side of a peak, and in it, so their error estimates show it.
    """
    kernel, sampler = integral.kernel, discretization.sampler
    points, moving = discretization.points_of(integral), kernel.solution_inputs
    starts = points.start[:-1]
    paths = np.zeros((len(vectors), len(starts), len(kernel.inputs)))
    spreads = np.zeros((len(vectors), len(starts), len(moving)))
    sampler.known = None
    sampler.prepare(kernel)
    with collective(discretization.space.comm):
        for path, spread, vector in zip(
            paths, spreads, vectors if len(starts) else [], strict=False
        ):
            sampler.solution = discretization.space, vector
            inputs = sampler.inputs(kernel, points)
            for k, values in enumerate(inputs):
                path[:, k] = values[starts] if np.ndim(values) else values
            for column, k in enumerate(moving):
                highest, lowest = (f.reduceat(inputs[k], starts) for f in (np.maximum, np.minimum))
                spread[:, column] = highest - lowest
    moves = np.abs(np.diff(paths[:, :, moving], axis=0))
    return paths, np.any(moves > np.maximum(spreads[:-1], spreads[1:]), axis=2)


@np.errstate(all="ignore")
def _first_peak(
    bounds: Bounds, nodes: Array, paths: Array, is_blind: Array, comm: MPI.Intracomm
) -> int:
    """The first blind step that passes a peak or a trough, or else the number of vectors."""
    steps, items = np.nonzero(is_blind)
    ends = np.array([paths[steps, items], paths[steps + 1, items]])
    values, first = bounds.at(nodes, paths), len(paths)
    extremes = np.max([values, -values], axis=(2, 3), initial=-np.inf)
    ranges = all_reduce(comm, extremes, MPI.MAX).sum(axis=0)
    limits = bounds.over(nodes, ends, np.zeros((1, paths.shape[2])))
    for k, node in enumerate(nodes):
        noise = 1e-9 * np.abs(values[k]).max(initial=0)
        for side, sign in enumerate((-1, 1)):
            at_ends = np.maximum(sign * values[k, steps, items], sign * values[k, steps + 1, items])
            level = at_ends + _PROMINENT * ranges[k] + noise
            suspects = np.flatnonzero(sign * limits[k, side] > level)[:_MOST_SUSPECTS]
            if len(suspects):
                passes = _highest(bounds, node, sign, ends[:, suspects]) > level[suspects]
                first = steps[suspects[passes]].min(initial=first)
    return int(all_reduce(comm, first, MPI.MIN))


def _highest(bounds: Bounds, node: int, sign: int, ends: Array) -> Array:
    """The largest value of ± a node that is found on each straight path [end][path][input]."""
    count, nodes = ends.shape[1], np.array([node])
    highest, fractions = np.full(count, -np.inf), np.linspace(0, 1, _PARTS + 1)[:, None, None]
    for _ in range(_LEVELS):
        grid = ends[0] + fractions * (ends[1] - ends[0])
        highest = np.fmax(highest, np.max(sign * bounds.at(nodes, grid)[0], axis=0))
        parts = np.array([grid[:-1], grid[1:]]).reshape(2, _PARTS * count, -1)
        limits = bounds.over(nodes, parts, np.zeros((1, ends.shape[2])))[0]
        best = np.max(sign * limits, axis=0).reshape(_PARTS, count).argmax(axis=0)
        ends = grid[[best, best + 1], np.arange(count)]
    return highest
