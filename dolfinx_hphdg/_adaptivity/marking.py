"""Bulk marking."""

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import largest, weighted_cuts

_TIE = 1e-4  # Indicators of mirrored cells differ by less, whatever the solver's round-off.


def mark(comm: MPI.Intracomm, indicators: Array, fraction: float) -> Array:
    """A mask of the fewest cells that hold this fraction of the sum, and those that tie."""
    most = largest(comm, indicators)
    if most == 0:
        return np.zeros(len(indicators), dtype=bool)
    groups = np.zeros(len(indicators), dtype=np.int64)
    (cut,) = weighted_cuts(comm, 1 - indicators / most, indicators, groups, np.array([fraction]))
    return (indicators > 0) & (indicators >= (1 - cut) * most * (1 - _TIE))
