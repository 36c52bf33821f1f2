"""Problems made from a known solution."""

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_hphdg as hdg


def polynomial(mesh, degree, shift=0):
    x = ufl.SpatialCoordinate(mesh)
    return (0.5 + shift + sum((k + 1 - shift) * x[k] for k in range(len(x))) / 3) ** degree + x[0]


def smooth(mesh, shift=0):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.sin(1 + shift + sum((2 + shift - 0.7 * k) * x[k] for k in range(len(x)))) * ufl.exp(
        x[0] / 2
    )


def vector(make, mesh, size, *arguments):
    return ufl.as_vector([make(mesh, *arguments, shift=k / 2) for k in range(size)])


def poisson(mesh, u, stabilization="auto", **options):
    system = hdg.systems.diffusion(mesh, source=-ufl.div(ufl.grad(u)), stabilization=stabilization)
    return hdg.Problem(system, [hdg.Dirichlet(u)], **options)


def convection_diffusion(mesh, u, velocity=None, diffusivity=0.5, **options):
    """With a variable velocity and a reaction."""
    x = ufl.SpatialCoordinate(mesh)
    beta = ufl.as_vector(velocity or [1 + x[len(x) - 1 - k] for k in range(len(x))])
    source = ufl.div(beta * u - diffusivity * ufl.grad(u)) + 2 * u
    system = hdg.systems.convection_diffusion(mesh, beta, diffusivity, source, reaction=2)
    return hdg.Problem(system, [hdg.Dirichlet(u)], **options)


def advection(mesh, u, **options):
    x = ufl.SpatialCoordinate(mesh)
    beta = ufl.as_vector([1 + k / 3 + x[len(x) - 1 - k] / 2 for k in range(len(x))])
    system = hdg.systems.advection(mesh, beta, ufl.div(beta * u) + u, reaction=1)
    return hdg.Problem(system, [hdg.Inflow(u)], **options)


def stress(u, E, nu, plane="strain"):
    mu, strain = E / (2 * (1 + nu)), ufl.sym(ufl.grad(u))
    lame = 2 * mu * nu / (1 - 2 * nu if plane == "strain" else 1 - nu)
    return 2 * mu * strain + lame * ufl.tr(strain) * ufl.Identity(len(u))


def rate(errors):
    """The order of convergence between the last two meshes, of which one is twice as fine."""
    return np.log2(errors[-2] / errors[-1])


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled)).real
