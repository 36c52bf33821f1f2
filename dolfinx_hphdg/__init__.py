"""hp-adaptive hybridized DG for Friedrichs systems in DOLFINx.

The examples assume these imports, and Poisson's problem −Δu = 1 on the unit square:

>>> from mpi4py import MPI
>>> import dolfinx, numpy as np, dolfinx_hphdg as hdg
>>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
>>> problem = hdg.Problem(hdg.systems.diffusion(mesh, source=1), [hdg.Dirichlet(0)])
"""

from ._base import environment as _environment  # noqa: F401

# isort: split
from . import systems
from ._api.adapt import adapt
from ._api.curve_mesh import curve_mesh
from ._api.evolve import evolve
from ._api.hp_mesh import HpMesh
from ._api.indicators import AdjointIndicator, Indicator, JumpIndicator
from ._api.problem import Problem
from ._api.read_mesh import read_mesh
from ._api.result import Cycle, Evolution, Result, Snapshot, TimeStep
from ._api.solution import Solution
from ._api.step import Step
from ._api.strategies import Dolejsi, HOnly, POnly, Strategy
from ._api.systems import OneField, TwoField
from ._base.errors import AssumptionWarning, SolverError, SolverWarning
from ._compiler.rates import Dt
from ._compiler.symbols import CellDegree, Unknown
from ._equations.conditions import (
    Dirichlet,
    Inflow,
    Interface,
    Neumann,
    Periodic,
    PointSource,
    Robin,
    TotalFlux,
)
from ._formulation.goals import PointValue

__version__ = "0.1.0"

__all__ = [
    "AdjointIndicator",
    "AssumptionWarning",
    "CellDegree",
    "Cycle",
    "Dirichlet",
    "Dolejsi",
    "Dt",
    "Evolution",
    "HOnly",
    "HpMesh",
    "Indicator",
    "Inflow",
    "Interface",
    "JumpIndicator",
    "Neumann",
    "OneField",
    "POnly",
    "Periodic",
    "PointSource",
    "PointValue",
    "Problem",
    "Result",
    "Robin",
    "Snapshot",
    "Solution",
    "SolverError",
    "SolverWarning",
    "Step",
    "Strategy",
    "TimeStep",
    "TotalFlux",
    "TwoField",
    "Unknown",
    "adapt",
    "curve_mesh",
    "evolve",
    "read_mesh",
    "systems",
]
