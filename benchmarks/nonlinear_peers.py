"""Nonlinear fits as people write them without trrbml."""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from skfem.helpers import dot, grad

from trrbml.solvers.backends import installation

SIGMA = 5.670374419e-8


def with_errors(residuals, start, bounds):
    """Fit with differences. Returns the parameters, their standard errors and the solves."""
    count = [0]

    def counted(x):
        count[0] += 1
        return residuals(x)

    fit = least_squares(
        counted, start, bounds=bounds, x_scale=start, diff_step=1e-4, xtol=1e-6, ftol=1e-10
    )
    variance = 2 * fit.cost / (len(fit.fun) - len(start))
    return fit.x, np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac))), count[0]


def board(parameters, times, cells, rtol, method="LSODA"):
    """The board of insulation.toml by the method of lines, with a banded Jacobian."""
    (k0, b, h_back), dx = parameters, 0.0286 / cells
    heat = np.full(cells + 1, 256 * 1070 * dx)
    heat[[0, -1]] /= 2
    ramp = [5, 35, 90, 150, 210, 270], 47500 * np.array([0.9401, 0.9598, 0.9831, 0.9946, 0.9987, 1])
    flux = np.empty(cells + 2)

    def rates(t, u):
        flux[1:-1] = k0 / dx * np.exp(b * ((u[1:] + u[:-1]) / 2 - 533)) * (u[:-1] - u[1:])
        flux[0] = np.interp(t, *ramp) - 10 * (u[0] - 290) - 0.95 * SIGMA * (u[0] ** 4 - 290.0**4)
        flux[-1] = h_back * (u[-1] - 290)
        return (flux[:-1] - flux[1:]) / heat

    band = {"lband": 1, "uband": 1}
    if method != "LSODA":
        band = {
            "jac_sparsity": sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells + 1,) * 2)
        }
    start = np.full(cells + 1, 290.3)
    run = solve_ivp(rates, (0, times[-1]), start, method, times, rtol=rtol, atol=rtol, **band)
    return run.y[[cells // 5, 2 * cells // 5, 3 * cells // 5]].T


class Plate:
    """Implicit Euler and Newton, with the Jacobian assembled and factorised in each iteration.

    So that CHOLMOD can factorise it, the Jacobian leaves out the slope of the conductivity, as is
    usual. The iteration stops at a change of 1e-6 K.
    """

    def __init__(self, size, cells, places, step, steps):
        mesh = skfem.MeshQuad.init_tensor(*(np.linspace(0, length, cells + 1) for length in size))
        self.cells = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)
        self.hot, self.cold = (
            self.cells.boundary(mesh.facets_satisfying(test), intorder=2)
            for test in (lambda x: x[0] == 0, lambda x: x[1] == size[1])
        )
        self.probes, self.step, self.steps = self.cells.probes(np.transpose(places)), step, steps
        self.iterations = 0

    def outputs(self, parameters, steps=None):
        (k0, slope, emissivity), dt, adapter = parameters, self.step, installation().adapter

        def capacity(u):
            return 3.5e6 + 1500 * u

        def enthalpy(u):
            return 3.5e6 * u + 750 * u**2

        def radiated(u, ambient):
            return SIGMA * ((u + 273.15) ** 4 - (ambient + 273.15) ** 4)

        @skfem.BilinearForm
        def inside(u, v, w):
            return w.c * u * v + w.k * dot(grad(u), grad(v))

        @skfem.LinearForm
        def lacking(v, w):
            return w.rate * v + w.k * dot(grad(w.u), grad(v))

        film, loss = (
            skfem.BilinearForm(lambda u, v, w: w.h * u * v),
            skfem.LinearForm(lambda v, w: w.q * v),
        )
        state, symbolic = np.full(self.cells.N, 20.0), None
        rows = [self.probes @ state]
        for _ in range(steps or self.steps):
            old = enthalpy(np.asarray(self.cells.interpolate(state)))
            while True:
                u = self.cells.interpolate(state)
                k = k0 * (1 + slope * np.asarray(u))
                matrix = inside.assemble(self.cells, c=capacity(np.asarray(u)) / dt, k=k)
                residual = lacking.assemble(
                    self.cells, rate=(enthalpy(np.asarray(u)) - old) / dt, k=k, u=u
                )
                for face, share, ambient in ((self.hot, emissivity, 1000), (self.cold, 0.8, 20)):
                    edge = np.asarray(face.interpolate(state))
                    matrix += film.assemble(face, h=4 * share * SIGMA * (edge + 273.15) ** 3)
                    residual += loss.assemble(face, q=share * radiated(edge, ambient))
                change, symbolic = self.solved(adapter.module, matrix.tocsc(), residual, symbolic)
                state, self.iterations = state - change, self.iterations + 1
                if np.abs(change).max() < 1e-6:
                    break
            rows.append(self.probes @ state)
        return np.array(rows)

    @staticmethod
    def solved(cholmod, matrix, residual, factor):
        """Analyse the pattern once, and factorise anew."""
        factor = factor or cholmod.analyze(matrix, mode="simplicial")
        factor.cholesky_inplace(matrix)
        return factor(residual), factor
