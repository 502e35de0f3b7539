"""A Gaussian copula on the exact marginals of ξ (section 5.1)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri_exp

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_finite, as_samples, as_vectors
from qg_likelihood.errors import InputError
from qg_likelihood.maths.gamma_sums import log_tails, logpdf_xi
from qg_likelihood.methods.normal import Normal


class GaussianCopula:
    """p(ξ) = N(q; 0, R) Π p_i(ξ_i) / N(q_i; 0, 1), with scores q_i = Φ⁻¹(P_i(ξ_i)).

    Parameters
    ----------
    xi
        A sample at any lags, one in each column.
    lag_mode_means
        The rows of `lag_mode_means` for those lags.
    correlation
        R is the correlation matrix of the sample's ``xi``, as in the paper, or of its
        ``scores``, which fits better.
    """

    def __init__(
        self, xi: ArrayLike, lag_mode_means: ArrayLike, *, correlation: str = "xi"
    ) -> None:
        xi, means = as_samples(xi, "xi"), as_finite(lag_mode_means, "lag_mode_means")
        if means.ndim != 2 or len(means) != xi.shape[1]:
            raise InputError(
                f"lag_mode_means has shape {means.shape}; give one row for each of the "
                f"{xi.shape[1]} columns of xi."
            )
        options.choice(correlation, ("xi", "scores"), "correlation")
        self._marginals = [_Marginal(*pair) for pair in zip(xi.T, means, strict=True)]
        values = xi if correlation == "xi" else self._scores(xi)[0]
        self._normal = Normal(
            np.zeros(len(means)), Normal.fit(values).inverse_root * values.std(axis=0)
        )

    def logpdf(self, xi: ArrayLike) -> Array:
        """The log-density of each vector on the last axis.

        Parameters
        ----------
        xi
            Vectors on the last axis, at the lags of the sample.

        Returns
        -------
        ndarray
            One value for each vector.
        """
        q, log_marginals = self._scores(as_vectors(xi, len(self._marginals), "xi"))
        log_ratios = log_marginals + 0.5 * (q**2 + np.log(2 * np.pi))
        return self._normal.logpdf(q) + log_ratios.sum(axis=-1)

    def _scores(self, xi: Array) -> Array:
        """The scores and the marginal log-densities, each shaped like `xi`."""
        columns = [marginal(xi[..., i]) for i, marginal in enumerate(self._marginals)]
        return np.moveaxis(np.stack(columns, axis=-1), -2, 0)


class _Marginal:
    """One lag's score and log-density: a spline over the sample, and exact beyond it."""

    def __init__(self, sample: Array, mode_means: Array) -> None:
        self._mode_means = mode_means
        nodes = np.unique(np.quantile(sample, ndtr(np.linspace(-4.5, 4.5, 91))))
        exact = self._exact(nodes)
        if len(nodes) < 2 or not np.isfinite(exact).all():
            raise InputError(
                "a column of xi is constant, or has a sign that its modes cannot give. "
                "Check that the columns of xi match the rows of lag_mode_means."
            )
        self._spline = CubicSpline(nodes, exact)

    def __call__(self, xi: Array) -> Array:
        values = self._spline(xi)
        beyond = (xi < self._spline.x[0]) | (xi > self._spline.x[-1])
        unique, index = np.unique(xi[beyond], return_inverse=True)
        values[beyond] = self._exact(unique)[index]
        return values

    def _exact(self, xi: Array) -> Array:
        below, above = log_tails(xi, self._mode_means)
        score = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
        score[np.isinf(score)] = 0.0  # the density is zero there, whatever the score
        return np.stack([score, logpdf_xi(xi, self._mode_means)], axis=-1)
