"""The mean and covariance of ξ at a given ξ0 (appendix B).

Both functions take `lag_mode_means`, whose first row must be the zero lag. They return
the mean and the covariance with the axes of `xi0` in front.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.errors import InputError
from qg_likelihood.maths.gamma_sums import Contour, contour


def conditional_moments(xi0: ArrayLike, lag_mode_means: ArrayLike) -> tuple[Array, Array]:
    """The exact moments.

    E[P_n | ξ0] = μ_n p_n(ξ0) / p(ξ0), where p_n is the density of ξ0 with mode n counted
    twice; second moments repeat two modes. Repeating a mode multiplies the integrand of
    p(ξ0) by 1 / (1 - s μ_n), so one contour gives them all.

    Parameters
    ----------
    xi0
        The values of ξ0 to condition on.
    lag_mode_means
        From `lag_mode_means`, zero lag first.

    Returns
    -------
    mean, cov : ndarray
        The moments of ξ at each value of ξ0.
    """

    def moments(rule: Contour, weights: np.ndarray, means: Array) -> tuple[Array, Array]:
        m = rule.saddle_means[0]
        repeated = m / (1 - rule.offsets[0, :, None] * m)  # μ_n / (1 - s μ_n)
        cosines = means / means[0]
        sums = repeated @ cosines.T
        mean = (weights @ sums).imag
        own = (cosines * (weights @ repeated**2).imag) @ cosines.T
        return mean, own + ((sums - mean).T * weights @ (sums - mean)).imag

    return _for_each(xi0, lag_mode_means, moments)


def series_moments(
    xi0: ArrayLike, lag_mode_means: ArrayLike, order: int
) -> tuple[Array, Array]:
    """The paper's series in the derivatives of p(ξ0), cut at `order`. It diverges.

    As in the paper, the means subtracted from the second moments go to at least order 10.

    Parameters
    ----------
    xi0
        The values of ξ0 to condition on.
    lag_mode_means
        From `lag_mode_means`, zero lag first.
    order
        The last order to keep.

    Returns
    -------
    mean, cov : ndarray
        The moments of ξ at each value of ξ0.
    """
    order = options.whole(order, "order", 0)
    k = np.arange(max(order, 10) + 1)

    def moments(rule: Contour, weights: np.ndarray, means: Array) -> tuple[Array, Array]:
        s = rule.saddle[0] + rule.offsets[0]
        derivatives = (weights @ s[:, None] ** k).imag  # (-1)^k p^(k) / p
        powers = means[0] ** k[:, None]
        sums = powers @ means.T
        second = sum(
            derivatives[j]
            * ((j + 1) * (means * powers[j]) @ means.T + sums[: j + 1].T @ sums[j::-1])
            for j in range(order + 1)
        )
        mean = derivatives[: order + 1] @ sums[: order + 1]
        return mean, second - np.outer(derivatives @ sums, derivatives @ sums)

    return _for_each(xi0, lag_mode_means, moments)


def _for_each(
    xi0: ArrayLike,
    lag_mode_means: ArrayLike,
    moments: Callable[[Contour, np.ndarray, Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Call `moments` at each ξ0, in units of the largest mode.

    The weights average a function along the contour, as ``(weights @ f).imag``.
    """
    xi0, means = as_finite(xi0, "xi0"), as_finite(lag_mode_means, "lag_mode_means")
    if means.ndim != 2 or not means.any() or (np.abs(means) > means[0] * (1 + 1e-9)).any():
        raise InputError("lag_mode_means must have a row for each lag, zero lag first.")
    if (xi0 <= 0).any():
        raise InputError(f"xi0 must be positive, not {xi0.min()}.")
    scale = means[0].max()
    means = means[:, means[0] > 1e-100 * scale] / scale
    mean = np.empty((*xi0.shape, len(means)))
    cov = np.empty((*mean.shape, len(means)))
    for index, value in np.ndenumerate(xi0):
        rule = contour(np.array([value / scale]), 1 / means[0])
        mean[index], cov[index] = moments(
            rule, rule.terms[0] / rule.terms.imag.sum(), means
        )
    return mean * scale, cov * scale**2
