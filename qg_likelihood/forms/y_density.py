"""The density of ξ0 and y: equation 22 of Wilking & Schneider (2013), less its Jacobian."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg.blas import ddot, dgemv

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle.lags import FIT_DEGREE, FiducialBundle
from qg_likelihood.errors import InputError
from qg_likelihood.maths.noisy_covariance import WhitenedDensity, whitened_density
from qg_likelihood.maths.splines import EvenSpline, TabulatedFunction

Y_COVARIANCES = ("conditional", "constant")
_REMEDY = "Use fewer lags, or more realisations."
#: The peak of the density is tabulated at so many points, for ξ0 within a factor of e^12
#: of its mean. That is quicker than computing it, which is done further out.
_TABLE_SIZE, _TABLE_LIMIT = 640, 12.0
#: Where its log is this far below its peak, a density has about 1e-9 of the draws.
_NEGLIGIBLE = 20


class YDensity:
    """log p(ξ0) + log N(y; ȳ(ξ0), C_y(ξ0)).

    What is interpolated between the bins is W and W ȳ, where W is the inverse Cholesky
    factor of C_y. A step then needs no factorisation, and the density is smooth and
    normalised at every ξ0.

    Parameters
    ----------
    log_p
        log p(ξ0) as a function of t = log(ξ0 / its mean), which stands for ξ0 throughout.
    width
        Roughly the scatter of t.
    bins
        Evenly spaced values of t.
    y_mean, y_cov
        One for each bin. A single `y_cov` serves them all.
    scatter
        The distribution of the whitened y, if it is not a unit normal.
    """

    def __init__(
        self,
        log_p: Callable[[Array], Array],
        width: float,
        bins: Array,
        y_mean: Array,
        y_cov: Array,
        scatter: WhitenedDensity | None = None,
    ) -> None:
        self.log_p, self.width = log_p, width
        self.n_y = n = y_mean.shape[1]
        self._scatter = scatter or whitened_density(n)
        try:
            w = np.tril(np.linalg.inv(np.linalg.cholesky(y_cov)))
        except np.linalg.LinAlgError:
            raise InputError(f"C_y is singular at {n + 1} lags. {_REMEDY}") from None
        w = np.broadcast_to(w, (len(bins), n, n))
        self._whitener = EvenSpline(bins[0], bins[-1], w)
        self._whitened_mean = EvenSpline(bins[0], bins[-1], (w @ y_mean[..., None])[..., 0])
        self._diagonal = EvenSpline(bins[0], bins[-1], np.diagonal(w, 0, 1, 2))
        if (self._diagonal.coefficients <= 0).any():
            raise InputError(f"C_y jumps between xi0 bins at {n + 1} lags. {_REMEDY}")
        # For each interval, views that stack the four W and the four W ȳ that count.
        w, mean = self._whitener.coefficients, self._whitened_mean.coefficients
        self._intervals = [
            (w[i : i + 4].reshape(4 * n, n), mean[i : i + 4].reshape(4 * n))
            for i in range(len(w) - 3)
        ]
        self._peak = TabulatedFunction(
            self._exact_peak, width, limit=_TABLE_LIMIT, size=_TABLE_SIZE
        )

    @classmethod
    def of_bundle(
        cls,
        bundle: FiducialBundle,
        n_lags: int,
        y_covariance: str,
        correction: str = "none",
    ) -> Self:
        """The density at a bundle's fiducial, over its first `n_lags` lags."""
        n, mean = n_lags - 1, bundle.xi_mean[0]
        cov, dof = bundle.y_cov, bundle.sample_size - FIT_DEGREE - 1
        if y_covariance == "constant":
            cov, dof = bundle.y_cov_full, bundle.sample_size - 1
        return cls(
            bundle.log_p_xi0,
            abs(float(bundle.xi_cov_root[0, 0] / mean)),
            np.log(bundle.xi0_bins / mean),
            bundle.y_mean[:, :n],
            cov[..., :n, :n],
            whitened_density(n, dof, correction),
        )

    def _exact_peak(self, t: Array) -> Array:
        """The log-density where y = ȳ."""
        log_det = np.log(self._diagonal(t)).sum(axis=1)
        return self.log_p(t) + log_det + self._scatter.log_peak

    def around(self, origin: Array) -> Callable[[float, Array], float]:
        """Return the log-density of one point, as a function of t and origin - y.

        This is a chain's inner loop. It calls BLAS directly, because at this size the
        cost of a step is the number of calls, and not their arithmetic.
        """
        locate, peak, penalty = self._whitener.locate, self._peak.at, self._scatter.penalty
        pieces = [(w.T, w @ origin - mean) for w, mean in self._intervals]

        def log_density(t: float, shift: Array) -> float:
            if not len(shift):
                return peak(t)
            index, weights = locate(t)
            w_transposed, at_origin = pieces[index]
            parts = dgemv(-1.0, w_transposed, shift, 1.0, at_origin, trans=1)
            z = np.array(weights).dot(parts.reshape(4, -1))
            return peak(t) - penalty(ddot(z, z))

        return log_density

    def __call__(self, t: Array, y: Array) -> Array:
        """The log-density at each t and row of y."""
        index, weights = self._whitener.locate_many(t)
        chi2 = np.empty(len(t))
        for interval in np.unique(index):
            rows = np.flatnonzero(index == interval)
            w, mean = self._intervals[interval]
            parts = (y[rows] @ w.T - mean).reshape(len(rows), 4, y.shape[1])
            z = (weights[rows, None, :] @ parts)[:, 0]
            chi2[rows] = np.einsum("ij,ij->i", z, z)
        return self._peak(t) - self._scatter.penalty(chi2)

    @cached_property
    def t_table(self) -> tuple[Array, Array, Array]:
        """t, its density and its CDF, wherever the density counts."""
        scan = self.width * np.sinh(np.linspace(-4.5, 4.5, 91))
        log_density = self.log_p(scan) + scan
        low, high = np.flatnonzero(log_density > log_density.max() - _NEGLIGIBLE)[[0, -1]]
        t = np.linspace(scan[max(low - 1, 0)], scan[min(high + 1, len(scan) - 1)], 2048)
        density = np.exp(self.log_p(t) + t - log_density.max())
        cdf = cumulative_trapezoid(density, t, initial=0)
        return t, density / cdf[-1], cdf / cdf[-1]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """`count` values of t, and a row of y for each."""
        grid, _, cdf = self.t_table
        t = np.interp(rng.random(count), cdf, grid)
        z = self._scatter.from_normal(rng.standard_normal((count, self.n_y)), rng)
        return t, self.from_normal(t, z)[0]

    def from_normal(self, t: Array, z: Array) -> tuple[Array, Array]:
        """Turn rows of unit normals into the first few y, one lag after another.

        Also returns the scatter of each y_n, given ξ0 and the earlier lags.
        """
        n = z.shape[1]
        y = z + self._whitened_mean(t, np.s_[:, :n])
        for lag in range(n):
            w = self._whitener(t, np.s_[:, lag, : lag + 1])
            y[:, lag] -= np.einsum("ij,ij->i", w[:, :lag], y[:, :lag])
            y[:, lag] /= w[:, lag]
        return y, 1 / self._diagonal(t, np.s_[:, :n])
