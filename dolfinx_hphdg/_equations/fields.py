"""Declares the fields of each family of equations, and gives them UFL trial and test functions.

A preset builds its terms on the `Arguments` that it is given, which may hold other fields too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._compiler.layout import Field, Invariance, Kind, Layout, number_entries
from .._compiler.symbols import Expr, Shape, broken_element
from .._mesh.validation import check_mesh


@dataclass(frozen=True, eq=False)
class Arguments:
    """Some fields on a mesh, with their trial and test functions by name.

    Attributes:
        goal_traces: The symbols for traces in goals, where those are not the trial functions.
    """

    mesh: Mesh
    layout: Layout
    trials: Mapping[Any, Expr]
    tests: Mapping[Any, Expr]
    goal_traces: Mapping[Any, Expr]

    @staticmethod
    def of(mesh: Mesh, fields: Sequence[Field]) -> "Arguments":
        """Create DG spaces. Their degree is a placeholder, since the forms serve all degrees."""
        cell, spaces, goal_traces = check_mesh(mesh), [], {}
        for position, field in enumerate(fields):
            domain, entity = mesh.ufl_domain(), cell
            if field.on_trace:  # A goal's symbol stays on the mesh, so that UFL understands its ds.
                on_mesh = ufl.FunctionSpace(domain, broken_element(cell.name, 1, field.shape))
                goal_traces[field.name] = ufl.Argument(on_mesh, 1, position)
            if field.on_trace and cell.facet.dim:
                entity = cell.facet
                domain = ufl.Mesh(basix.ufl.element("P", entity.name, 1, shape=(cell.dim,)))
            element = broken_element(entity.name, 1, field.shape, symmetric=len(field.shape) == 2)
            spaces.append(ufl.FunctionSpace(domain, element))
        mixed, names = ufl.MixedFunctionSpace(*spaces), [field.name for field in fields]
        trials = dict(zip(names, ufl.TrialFunctions(mixed), strict=True))
        tests = dict(zip(names, ufl.TestFunctions(mixed), strict=True))
        return Arguments(mesh, Layout.of(fields), trials, tests, goal_traces)

    @property
    def symbols(self) -> list[Expr]:
        """Every UFL symbol that can stand for a field in a goal."""
        return [*self.trials.values(), *self.goal_traces.values()]

    def declaring(self, name: str | None, **changes: Any) -> "Arguments":
        """A copy in which a field declares what only the data tell, such as its mass term."""
        return replace(self, layout=self.layout.with_changed(name, **changes))


def with_trace(name: str, kind: Kind, shape: Shape, free_modes: Invariance) -> list[Field]:
    """The fields (u, û): a cell field with a time derivative, and its trace."""
    field = Field(name, kind, number_entries(shape), free_modes=free_modes)
    trace = replace(field, name=f"{name}_hat", on_trace=True)
    return [replace(field, trace=trace.name, mass=1), trace]


def with_flux(fields: list[Field], flux: str, shape: Shape) -> list[Field]:
    """The fields (σ, u, û) of a mixed method, from (u, û). A matrix σ is symmetric."""
    sigma = Field(flux, Kind.FLUX, number_entries(shape, symmetric=len(shape) == 2))
    return [sigma, replace(fields[0], flux=flux), fields[1]]


def transported(size: int, name: str = "u") -> list[Field]:
    """The unknown of a first-order system with so many components, and its trace."""
    return with_trace(name, Kind.TRANSPORTED, (size,) if size > 1 else (), Invariance.NONE)


def potential(dim: int, name: str = "u", flux: str = "sigma") -> list[Field]:
    """A scalar, such as a temperature, with its flux and its trace."""
    return with_flux(with_trace(name, Kind.POTENTIAL, (), Invariance.CONSTANTS), flux, (dim,))


def displacement(dim: int, name: str = "u", flux: str = "sigma") -> list[Field]:
    """A displacement, with its stress and its trace."""
    fields = with_trace(name, Kind.DISPLACEMENT, (dim,), Invariance.RIGID_MOTIONS)
    return with_flux(fields, flux, (dim, dim))


def tangential(dim: int, name: str = "u", flux: str = "sigma") -> list[Field]:
    """An electric field, with its curl, which is a scalar in 2D, and its tangential trace."""
    u, u_hat = with_trace(name, Kind.TANGENTIAL, (dim,), Invariance.NONE)
    u_hat = replace(u_hat, components=np.arange(dim - 1), is_covariant=True)
    return with_flux([u, u_hat], flux, (3,) if dim == 3 else ())


def velocity_and_pressure(dim: int, name: str = "u", pressure: str = "p") -> list[Field]:
    """The fields of a flow. In the cells, the pressure is one degree below the others."""
    u, u_hat = with_trace(name, Kind.VELOCITY, (dim,), Invariance.CONSTANTS)
    p, p_hat = with_trace(pressure, Kind.PRESSURE, (), Invariance.CONSTANTS)
    return [u, replace(p, offset=-1, mass=0), p_hat, u_hat]


def general_two_field(dim: int, num_sigma: int, num_u: int) -> list[Field]:
    """The fields of a user's two-field system, of which only the sizes are known."""
    if num_u == 1 and num_sigma == dim:
        return potential(dim)
    # Free modes are tested before they are used, so it is safe to name too many.
    free_modes = Invariance.RIGID_MOTIONS if num_u == dim else Invariance.CONSTANTS
    fields = with_trace("u", Kind.OTHER, (num_u,) if num_u > 1 else (), free_modes)
    return with_flux(fields, "sigma", () if num_sigma == 1 and dim > 1 else (num_sigma,))
