"""Merges cells and lowers degrees where a field no longer needs them."""

import numpy as np

from .._adaptivity.plan import LEAST_DEGREE
from .._base.arrays import TINY, Array
from .._base.parallel import Groups, all_reduce
from .._mesh.balance import work
from .._mesh.coarsening import coarsen
from .._mesh.forest import Forest
from .._mesh.rebasing import rebase
from .._reference.frames import fractions
from .._reference.splitting import decode
from .._spaces.piecewise import Piecewise
from .._spaces.transfer import restricted

_SHARES = (64, 16, 4, 1)  # What a cell may lose, in equal shares, tried in order. Most lose none.
_IF_SINGULAR = 1e-6  # The factor on the share of a singular cell, whose error pollutes others


def coarser_mesh(
    field: Piecewise, degrees: Array, is_singular: Array, allowed: float, gain: float
) -> tuple[Forest, Array, float] | None:
    """The forest and degrees on which a field has about the `allowed` error.

    The field is one degree above `degrees`. Also returns the squared L2 norm of what it loses.
    Returns None if less than the part `gain` of the work would be saved.
    """
    forest, comm, cell = field.forest, field.forest.comm, field.forest.cell
    leaves, top = forest.leaves, field.highest_degree()
    modes, frames = field.widened(cell.num_modes(top)), decode(cell, leaves.last_codes)
    families = Groups(comm, leaves.parents(cell, leaves.depths > 0).keys)
    parts, jacobians = fractions(frames), forest.mean_jacobians
    moments = restricted(cell, frames, modes.copy(), transposed=True) * parts[:, None, None]
    parents = families.merge(moments, np.add)
    misses = np.sum((modes - restricted(cell, frames, parents.copy())) ** 2, axis=(1, 2)) * parts
    # The squared errors as [cell][degree], of a cell alone and as a part of its parent
    offset = (field.degrees - degrees - 1)[:, None]
    is_above = cell.mode_degrees(top)[:, None] > np.arange(top + 1)
    columns = np.clip(np.arange(top + 2) + offset, 0, top)
    alone = np.take_along_axis(np.sum(modes**2, axis=1) @ is_above, columns, 1)
    merged = np.take_along_axis(np.sum(parents**2, axis=1) @ is_above, columns, 1)
    merged = np.maximum(merged + families.merge(misses, np.add)[:, None], alone)
    alone, merged = alone * jacobians[:, None], merged * jacobians[:, None]
    size = np.einsum("cem,cem,c->", modes, modes, jacobians)
    size, count = all_reduce(comm, [size, len(modes)])
    # An error spreads as its energy does: in a small cell, by more than its norm.
    spread = (forest.start.length / forest.geometry.diameters[:, None]) ** 4 / (size + TINY**0.5)
    choices, rows = np.arange(top + 2), np.arange(forest.num_cells)
    is_possible = (choices >= LEAST_DEGREE) | (choices >= degrees[:, None])
    is_possible &= choices <= degrees[:, None]
    for share in _SHARES:
        limit = share * allowed**2 / count * np.where(is_singular, _IF_SINGULAR, 1)[:, None]
        stays, joins = (is_possible & (e + spread * e**2 <= limit) for e in (alone, merged))
        merges = families.merge(joins.any(axis=1) * parts * (leaves.depths > 0), np.add) > 1 - 1e-9
        lowered = np.where(stays.any(axis=1), stays.argmax(axis=1), degrees)
        lowered = np.where(merges, joins.argmax(axis=1), lowered).astype(degrees.dtype)
        errors = np.where(merges[:, None], merged, alone * (lowered < degrees)[:, None])
        error, lost = all_reduce(comm, [errors[rows, lowered + k].sum() for k in (0, 1)])
        if error <= allowed**2:
            break
    after = np.sum(work(cell, lowered) * np.where(merges, parts, 1))
    before, after = all_reduce(comm, [work(cell, degrees).sum(), after])
    if after > (1 - gain) * before:
        return None
    forest, lowered = rebase(forest.start, *coarsen(forest, merges, lowered))
    if all_reduce(comm, work(cell, lowered).sum()) > (1 - gain) * before:
        return None
    return forest, lowered, float(lost)
