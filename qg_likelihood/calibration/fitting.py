"""A bundle from a sample of ξ, by fits that are smooth enough for a few hundred rows."""

import logging
import math

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import solve_triangular

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle.fiducial import FIT_DEGREE, N_BINS, FittedBundle
from qg_likelihood.bundle.recipe import MockRecipe, SpectrumRecipe
from qg_likelihood.errors import InputError
from qg_likelihood.maths import sinh_arcsinh
from qg_likelihood.maths.gaussianity import non_gaussianity
from qg_likelihood.maths.whitening import sample_root, square_root
from qg_likelihood.transform import xi_to_y

logger = logging.getLogger("qg_likelihood")


def fewest_samples(n_lags: int) -> int:
    """Below this size, a sample's covariance is too noisy for any correction."""
    return max(50, 3 * n_lags)


def fit_bundle(
    recipe: SpectrumRecipe | MockRecipe, xi: Array, xi_mean: Array, mode_powers: Array
) -> FittedBundle:
    """Fit p(ξ0), and the mean and covariance of y as functions of t = log(ξ0 / its mean).

    The mean is a polynomial in t. The covariance is that of the residuals, with the log
    of each lag's scatter, given the earlier lags, linear in t.

    The Monte Carlo errors are those before any shrinkage. That of the scatter is exact for
    y_1, and an upper bound for later lags that are correlated with earlier ones.
    """
    count, n_lags = xi.shape
    if count < 10 * n_lags:
        logger.warning(
            "With %d realisations for %d lags, the noise of the covariance scatters the "
            "best fit by about %.0f%% more than its error bars say. Use more realisations "
            "or fewer lags.",
            count,
            n_lags,
            100 * (math.sqrt(1 + n_lags / (count - n_lags)) - 1),
        )
    y, t = xi_to_y(xi), np.log(xi[:, 0] / xi_mean[0])
    if not t.std() > 1e-7:
        raise InputError(
            "xi0 is the same in every realisation. Give xi itself, and not xi / xi0."
        )
    # The fits are not trusted beyond the sample, nor where a few outliers set them.
    bins = np.linspace(np.quantile(t, 0.002), np.quantile(t, 0.998), N_BINS)
    u, u_bins = ((values - t.mean()) / t.std() for values in (t, bins))

    q, r = np.linalg.qr(polyvander(u, FIT_DEGREE))
    q_bins = solve_triangular(r, polyvander(u_bins, FIT_DEGREE).T, trans="T").T
    y_mean, residuals = _polynomial_means(y, q, q_bins)
    y_cov = _covariances(residuals, u, u_bins)
    sigma = np.sqrt(np.diagonal(y_cov, 0, 1, 2))
    effective_size = 1 / np.sum(q_bins**2, axis=1)
    xi_root, y_root = sample_root(xi), sample_root(y)
    return FittedBundle(
        recipe=recipe,
        xi_mean=xi_mean,
        xi_cov=xi_root.T @ xi_root,
        xi0_bins=xi_mean[0] * np.exp(bins),
        y_mean=y_mean,
        y_cov=y_cov,
        y_mean_full=y.mean(axis=0),
        y_cov_full=y_root.T @ y_root,
        effective_size=effective_size,
        y_mean_error=sigma / np.sqrt(effective_size[:, None]),
        y_std_error=sigma * np.sqrt((1 + u_bins[:, None] ** 2) / (2 * count)),
        mode_powers=mode_powers,
        xi_cov_root=xi_root,
        xi0_fit=sinh_arcsinh.fit(t),
        non_gaussianity=np.array([non_gaussianity(xi[:, 1:]), non_gaussianity(y)]),
    )


def _polynomial_means(y: Array, q: Array, q_bins: Array) -> tuple[Array, Array]:
    """ȳ at each bin, and the residuals, given orthonormal polynomials at both sets of t.

    A slope that is only noise would pass for information on the amplitude, and make its
    error bar too small. So each coefficient c, in units of its error, is multiplied by
    1 - 4 / c², and is dropped below 2σ. A large sample loses nothing by that.
    """
    coefficients = q.T @ y
    root = square_root(y - q @ coefficients) / math.sqrt(len(y) - q.shape[1])
    if (np.abs(root.diagonal()) < 1e-12 + 1e-10 * np.abs(root).max()).any():
        raise InputError(
            f"the covariance of y is singular at {len(root) + 1} lags. Check that the "
            f"realisations are independent, or use fewer lags."
        )
    c = solve_triangular(root, coefficients[1:].T, trans="T").T
    coefficients[1:] = c * (1 - 4 / np.maximum(c**2, 4)) @ root
    return q_bins @ coefficients, y - q @ coefficients


def _covariances(residuals: Array, u: Array, u_bins: Array) -> Array:
    """C_y at each bin. `u` is t with a mean of 0 and a scatter of 1."""
    count, n = residuals.shape
    q, r = np.linalg.qr(residuals)  # column j of q is what is new at lag j
    # A variance ∝ exp(b u) is likeliest where its weighted squares are centred on u = 0.
    slopes = np.zeros(n)
    for _ in range(12):
        weights = q**2 * np.exp(-np.outer(u, slopes))
        slopes += np.clip(u @ weights / (u**2 @ weights), -0.2, 0.2)
    # A few hundred mocks measure each b poorly, so draw them towards their mean.
    variance = np.var(slopes) if n > 3 else np.inf
    slopes += (slopes.mean() - slopes) * min(1.0, 2 / count / max(variance, 1e-300))
    levels = np.sum(q**2 * np.exp(-np.outer(u, slopes)), axis=0) / (count - FIT_DEGREE - 1)
    roots = np.sqrt(levels * np.exp(np.outer(u_bins, slopes)))[:, :, None] * r
    return roots.mT @ roots
