"""How many modes each band has in effect, judged by a given covariance."""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from qg_likelihood._support.arrays import Array
from qg_likelihood.maths.wishart import Bands

_PULL = 0.01  # of each log factor towards 0
_WIDEST = 3.0  # log factor
_MOST_ROWS = 200  # of one pair


def fit_dof(bands: Bands, covariance: Array, share: float) -> Bands:
    """Rescale each band's ν, so that the bands give this `share` of the covariance.

    A mask or a non-Gaussian field changes how many modes there are, but not the mean.
    Whatever scatter the bands take over then follows the theory. The fit minimises the
    Kullback-Leibler divergence of Gaussians, averaged over the pairs of tracers.
    """
    blocks = []
    for a, b in np.unique(bands.pairs, axis=0):
        rows = np.flatnonzero((bands.pairs == (a, b)).all(axis=1))
        rows = rows[:: 1 + (len(rows) - 1) // _MOST_ROWS]
        c = bands.spectra
        variances = np.maximum(c[a, a] * c[b, b] + c[a, b] ** 2, 0) / bands.dof
        root = np.linalg.cholesky(covariance[np.ix_(rows, rows)])
        kernels = bands.kernels[bands.rows[rows]] * np.sqrt(variances)
        blocks.append(scipy.linalg.solve_triangular(root, kernels, lower=True))

    def divergence(log_factors: Array) -> tuple[float, Array]:
        factors, value, slope = np.exp(log_factors), 0.0, np.zeros(len(log_factors))
        for block in blocks:
            squares, vectors = np.linalg.eigh((block * factors) @ block.T)
            model = np.maximum(squares, 0) + 1 - share
            value += float(np.sum(1 / model + np.log(model) - 1))
            slope += (1 / model - 1 / model**2) @ (vectors.T @ block) ** 2
        value = value / len(blocks) + _PULL * float(log_factors @ log_factors)
        return value, factors * slope / len(blocks) + 2 * _PULL * log_factors

    if not len(bands.dof):
        return bands
    found = minimize(
        divergence,
        np.zeros(len(bands.dof)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_WIDEST, _WIDEST)] * len(bands.dof),
        options={"ftol": 1e-14, "gtol": 1e-8, "maxiter": 300, "maxcor": 30},
    )
    return replace(bands, dof=bands.dof / np.exp(found.x))
