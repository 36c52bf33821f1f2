"""hp-adaptive hybridized DG for Friedrichs systems in DOLFINx."""

from ._base import environment as _environment  # noqa: F401

# isort: split
from . import systems
from ._base.errors import AssumptionWarning, SolverError, SolverWarning
from ._compiler.symbols import CellDegree
from ._equations.conditions import Dirichlet, Inflow, Neumann, Robin, TotalFlux
from ._equations.one_field import OneField
from ._equations.two_field import TwoField
from ._mesh.hp_mesh import HpMesh
from ._problem.goals import PointValue
from ._problem.problem import Problem
from ._problem.solution import Solution
