"""hp-adaptive hybridized DG for Friedrichs systems in DOLFINx."""

from ._base import environment as _environment  # noqa: F401

# isort: split
from . import systems
from ._adaptivity.indicators import AdjointIndicator, Indicator, JumpIndicator
from ._adaptivity.loop import adapt
from ._adaptivity.result import Cycle, Result
from ._adaptivity.step import Step
from ._adaptivity.strategies import Dolejsi, HOnly, POnly, Strategy
from ._base.errors import AssumptionWarning, SolverError, SolverWarning
from ._compiler.symbols import CellDegree
from ._equations.conditions import Dirichlet, Inflow, Neumann, Robin, TotalFlux
from ._equations.one_field import OneField
from ._equations.two_field import TwoField
from ._io.read_mesh import read_mesh
from ._mesh.hp_mesh import HpMesh
from ._problem.goals import PointValue
from ._problem.problem import Problem
from ._problem.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "AdjointIndicator",
    "AssumptionWarning",
    "CellDegree",
    "Cycle",
    "Dirichlet",
    "Dolejsi",
    "HOnly",
    "HpMesh",
    "Indicator",
    "Inflow",
    "JumpIndicator",
    "Neumann",
    "OneField",
    "POnly",
    "PointValue",
    "Problem",
    "Result",
    "Robin",
    "Solution",
    "SolverError",
    "SolverWarning",
    "Step",
    "Strategy",
    "TotalFlux",
    "TwoField",
    "adapt",
    "read_mesh",
    "systems",
]
