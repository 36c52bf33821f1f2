"""How many waves lie in each cell."""

import numpy as np

from .._base.arrays import Array
from .._base.parallel import collective
from .._condensation.sampler import Sampler
from .._condensation.space import Space
from .._mesh.forest import Forest
from .formulation import Formulation

_ORDER = 8  # Of the rule whose points a varying wavenumber is read at


def phases(formulation: Formulation, forest: Forest, degrees: Array) -> Array:
    """Each cell's diameter times its largest wavenumber; in a nonlinear medium, that of weak waves.

    Collective.
    """
    kernel, found, state = formulation.wavenumber, np.zeros(forest.num_cells), None
    if kernel is None:
        return found
    if kernel.has_state:
        space = Space.of(forest, np.ones_like(degrees), formulation.layout)
        state = space, np.zeros(space.size)
    sampler = Sampler(forest, degrees, formulation.regions, state)
    sampler.prepare(kernel)
    points = forest.points(
        False, np.arange(len(found)), np.full(len(found), _ORDER * kernel.varies)
    )
    with collective(forest.comm):
        for chunk, values in sampler.sample(kernel, points):
            np.maximum.at(found, chunk.cells, values[:, 0])
    return found * forest.geometry.diameters
