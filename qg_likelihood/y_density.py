"""The heart of the quasi-Gaussian: p(ξ0) times a Gaussian in y that depends on ξ0."""

import math

import numpy as np

from qg_likelihood.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError
from qg_likelihood.interpolation import EvenSpline, Table
from qg_likelihood.mode_sums import logpdf_xi0

Y_COVARIANCES = ("conditional", "constant")


class YDensity:
    """log p(ξ0) + log N(y; ȳ(ξ0), C_y(ξ0)), at the fiducial of a bundle.

    ξ0 is given as t = log(ξ0 / its fiducial mean), and y as v = (1, y_1, y_2, ..).

    What is interpolated between the bins is the matrix that takes v to unit normal
    residuals, W (y - ȳ), with W the inverse Cholesky factor of C_y. A step then needs no
    factorisation, and the density is smooth and normalised at every ξ0.
    """

    def __init__(self, bundle: Bundle, n_lags: int, y_covariance: str) -> None:
        n = n_lags - 1
        self._mode_means = bundle.mode_means / bundle.xi_mean[0]
        self._constant = -n / 2 * math.log(2 * math.pi) - math.log(bundle.xi_mean[0])
        cov = bundle.y_cov
        if y_covariance == "constant":
            cov = np.broadcast_to(bundle.y_cov_full, cov.shape)
        try:
            w = np.tril(np.linalg.inv(np.linalg.cholesky(cov[:, :n, :n])))
        except np.linalg.LinAlgError:
            raise InputError(
                f"the bundle's C_y is singular at {n_lags} lags. Lower n_lags, or "
                f"calibrate with more realisations."
            ) from None
        first, last = np.log(bundle.xi0_bins[[0, -1]] / bundle.xi_mean[0])
        maps = np.concatenate([-w @ bundle.y_mean[:, :n, None], w], axis=2)
        self._maps = EvenSpline(first, last, maps)
        self._diagonal = EvenSpline(first, last, np.diagonal(w, 0, 1, 2))
        if (self._diagonal.coefficients <= 0).any():
            raise InputError(
                f"the bundle's C_y jumps between xi0 bins at {n_lags} lags. Lower n_lags, "
                f"or calibrate with more realisations."
            )
        # The four matrices that count in each interval, as views stacked into one.
        c = np.ascontiguousarray(self._maps.coefficients)
        self._stacks = [c[i : i + 4].reshape(4 * n, n + 1) for i in range(len(c) - 3)]
        relative_scatter = float(np.linalg.norm(self._mode_means))
        self._peak = Table(self._exact_peak, relative_scatter, reach=12.0, size=640)

    def _exact_peak(self, t: Array) -> Array:
        """The log-density where the residuals are zero."""
        log_p = logpdf_xi0(np.exp(t.clip(-500, 500)), self._mode_means)
        return log_p + np.log(self._diagonal(t)).sum(axis=1) + self._constant

    def at(self, t: float, v: Array) -> float:
        """The log-density at one point."""
        index, weights = self._maps.locate(t)
        z = np.array(weights).dot(self._stacks[index].dot(v).reshape(4, -1))
        return self._peak.at(t) - 0.5 * float(z.dot(z))

    def __call__(self, t: Array, v: Array) -> Array:
        """The log-density at each t and row of v."""
        z = self.residuals(t, v)
        return self._peak(t) - 0.5 * np.einsum("ij,ij->i", z, z)

    def residuals(self, t: Array, v: Array) -> Array:
        """Unit normal residuals of each y_n, given ξ0 and the earlier lags."""
        index, weights = self._maps.locate_many(t)
        z = np.empty((len(v), v.shape[1] - 1))
        for interval in np.unique(index):
            rows = np.flatnonzero(index == interval)
            parts = v[rows] @ self._stacks[interval].T
            parts = parts.reshape(len(rows), 4, z.shape[1])
            z[rows] = (weights[rows, None, :] @ parts)[:, 0]
        return z
