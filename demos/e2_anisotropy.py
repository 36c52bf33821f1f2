# # E2: anisotropy with discontinuous boundary data
#
# Diffusion along the diagonal is `ratio` times that across it. u is 1 on the right and bottom sides
# and 0 on the others, so a layer runs from corner to corner. The paper uses the ratios 10, 100 and
# 1000, with ω = 0.1 and 0.01.

# +
from mpi4py import MPI

import experiment
import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg

# -

# Stretching the square across the diagonal turns the equation into Laplace's on a rhombus. The map
# ζ(w) = C ∫ cosh(t)^(−a) dt takes the strip |Im w| < π/2 to that rhombus, and u = ½ + Im w / π.
# By symmetry we need only Re w ≥ 0 and Im w ≥ 0.


# +
def conformal_solution(ratio):
    a = 1 - 2 / np.pi * np.arctan(ratio**-0.5)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    s, weights = (nodes + 1) / 2, weights / 2

    def beyond(w):
        """∫ cosh(t)^(−a) dt from w to ∞, along a line that leaves the singularity at iπ/2."""
        # With t = w + λ, the path is cut where Re t = 1; from there a series converges fast.
        far = np.maximum(w.real, 1) + 1j * w.imag
        near, gap = w - 0.5j * np.pi, far - 0.5j * np.pi
        # Up to there, τ = t − iπ/2 and cosh t = i sinh τ. In log τ the integrand is smooth.
        tau = near[:, None] * (gap / near)[:, None] ** s
        total = np.log(gap / near) * ((tau * (1j * np.sinh(tau)) ** -a) @ weights)
        term, q = 2**a * np.exp(-a * far), np.exp(-2 * far)
        for k in range(18):
            total += term / (a + 2 * k)
            term = term * q * -(a + k) / (k + 1)
        return total

    scale = beyond(np.zeros(1, dtype=complex))[0].real

    def exact(x):
        # The distance in ζ to the corner at Re w = ∞, over that from the centre.
        target = 1 - np.abs(x[0] + x[1] - 1) - 1j * np.sqrt(ratio) * np.abs(x[0] - x[1])
        target = scale * np.where(target == 0, 1e-300, target)
        w = -np.log(target * a / 2**a) / a
        w = np.maximum(w.real, 0.1) + 1j * np.clip(w.imag, 0, 1.5)
        # Newton's method in log(w − iπ/2), which cannot jump across the singularity.
        v, active = np.log(1j * (w - 0.5j * np.pi)), np.arange(len(w))
        for _ in range(100):
            tau = -1j * np.exp(v[active])
            slope = tau * (1j * np.sinh(tau)) ** -a
            step = (beyond(tau + 0.5j * np.pi) - target[active]) / slope
            new = v[active] + step / np.maximum(1, np.abs(step))
            v[active] = new.real + 1j * np.clip(new.imag, 0, np.pi / 2)
            active = active[(np.abs(step * tau) > 1e-11) & (np.abs(tau) > 1e-9)]
            if len(active) == 0:
                break
        return 0.5 + np.sign(x[0] - x[1]) * (0.5 - np.exp(v).real / np.pi)

    return exact


def create(stabilization="auto", ratio=1000, comm=MPI.COMM_WORLD):
    mesh = create_unit_square(comm, 4, 4)
    rotation = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    diffusivity = rotation @ np.diag([1, 1 / ratio]) @ rotation.T
    system = hdg.systems.diffusion(mesh, diffusivity, stabilization=stabilization)
    n = ufl.FacetNormal(mesh)
    problem = hdg.Problem(system, [hdg.Dirichlet(ufl.conditional(n[0] > n[1], 1, 0))])
    x, y = ufl.SpatialCoordinate(mesh)
    goal = ufl.cos(2 * np.pi * x) * ufl.cos(2 * np.pi * y) * system.flux * problem.ds
    return experiment.Experiment(problem, conformal_solution(ratio), goal, 0.0)


if __name__ == "__main__":
    parser = experiment.options("Anisotropy with discontinuous data", 1e-3)
    parser.add_argument("--ratio", type=float, default=1000)
    args = parser.parse_args()
    experiment.main("e2", lambda stabilization: create(stabilization, args.ratio), args)
