"""Calibrate even lags from a sample of ξ: simulated here, or a user's mocks.

The paper bins its sample in ξ0 (section 2.4), and has 400 000 realisations for it. Here
smooth functions of ξ0 are fitted instead, so that a few hundred will do.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import solve_triangular

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood._support.threads import ordered_map
from qg_likelihood.bundle.lags import FIT_DEGREE, N_BINS, FittedBundle
from qg_likelihood.bundle.recipe import MockRecipe, SpectrumRecipe
from qg_likelihood.calibration.exact import too_steep
from qg_likelihood.calibration.job import Job
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields import SpectralField
from qg_likelihood.maths.gaussianity import fit_sinh_arcsinh, non_gaussianity
from qg_likelihood.maths.whitening import sample_root, square_root
from qg_likelihood.transform import first_bad_lags, xi_to_y

_BLOCK = 250  # realisations that share a generator, whichever thread or rank draws them
# With N realisations for n lags, a noisy covariance adds about n / (N - n) to the variance
# of the best fit. That is a half at the first of these N / n, and 11% at the second.
_FEWEST_PER_LAG, _ENOUGH_PER_LAG = 3, 10
_FEWEST = 50  # at any number of lags: they measure a σ to 10%
# The bins leave out this share of the sample at either end: one row in 500. Further out, a
# few rows would decide the fits.
_TAIL = 0.002
# A coefficient of ȳ(ξ0) is dropped if it is less significant than this. Noise passes that
# one time in twenty.
_SIGNIFICANT = 2


def calibrate_by_simulation(
    recipe: SpectrumRecipe, powers: Array, job: Job
) -> FittedBundle:
    """Simulate `recipe.realisations` measurements at the fiducial's `powers`."""
    field, count = recipe.field.spectral(), recipe.realisations
    if count < (fewest := fewest_samples(field.size)):
        raise InputError(
            f"{count} realisations are too few for {field.size} lags. Use at least "
            f"{fewest}; {field.default_realisations} is typical."
        )
    if (caveat := field.caveat(powers)) and job.team.is_root:
        logger.warning("%s", caveat)
    xi_mean = field.expected_xi(powers)
    xi = simulate_rows(field, powers[None], count, [recipe.seed], job)
    if len(bad_lags := first_bad_lags(xi)):  # leaving those out would bias the rest
        raise too_steep(field.size, int(bad_lags.min()))
    return fit_bundle(replace(recipe, sampling="random"), xi, xi_mean, powers)


def share_out(count: int, theories: int) -> Indices:
    """The theory of each of `count` simulations."""
    return np.arange(count) * min(count, theories) // count


def simulate_rows(
    field: SpectralField, spectra: Array, count: int, seed: list[int], job: Job
) -> Array:
    """`count` measurements, each with the row of `spectra` that `share_out` gives it.

    They are for a fit to all of them, so they come from the field's `shortcut` if it has
    one.
    """
    limits.check(
        count * field.size, limits.VALUES, "realisations times n_lags", "Lower one."
    )
    which = share_out(count, len(spectra))
    simulate = field.shortcut(spectra[which[:_BLOCK]]) or field.simulate

    def draw(block: int) -> Array:
        rows = which[block * _BLOCK :][:_BLOCK]
        return simulate(spectra[rows], np.random.default_rng([*seed, block]))

    mine = job.team.share(math.ceil(count / _BLOCK))
    blocks = [np.empty((0, field.size))]
    with job.bar(min(count, len(mine) * _BLOCK)) as bar:
        for block in ordered_map(draw, mine):
            blocks.append(block)
            bar.update(len(block))
    return job.team.join(np.concatenate(blocks))


def fewest_samples(n_lags: int) -> int:
    """Below this size, a sample's covariance is too noisy for any correction."""
    return max(_FEWEST, _FEWEST_PER_LAG * n_lags)


def fit_bundle(
    recipe: SpectrumRecipe | MockRecipe, xi: Array, xi_mean: Array, mode_powers: Array
) -> FittedBundle:
    """Fit p(ξ0), and the mean and covariance of y as functions of t = log(ξ0 / its mean).

    p(t) is a sinh-arcsinh distribution. With u = (t - <t>) / σ_t,

        ȳ = c_0 + c_1 u + c_2 u²,    C_y = Rᵀ diag(exp(b_j u)) R,

    where R is triangular. So the log of each lag's variance, given the earlier lags, is
    linear in u.

    The Monte Carlo errors are those before any shrinkage. That of the scatter is exact for
    y_1, and an upper bound for later lags that are correlated with earlier ones.
    """
    count, n_lags = xi.shape
    if count < _ENOUGH_PER_LAG * n_lags:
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
    bins = np.linspace(np.quantile(t, _TAIL), np.quantile(t, 1 - _TAIL), N_BINS)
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
        xi0_fit=fit_sinh_arcsinh(t),
        non_gaussianity=np.array([non_gaussianity(xi[:, 1:]), non_gaussianity(y)]),
    )


def _polynomial_means(y: Array, q: Array, q_bins: Array) -> tuple[Array, Array]:
    """ȳ at each bin, and the residuals, given orthonormal polynomials at both sets of t.

    A slope that is only noise would pass for information on the amplitude, and make its
    error bar too small. So each coefficient c, in units of its error, is multiplied by
    max(0, 1 - k² / c²), with k = `_SIGNIFICANT`. A large sample loses nothing by that.
    """
    coefficients = q.T @ y
    root = square_root(y - q @ coefficients) / math.sqrt(len(y) - q.shape[1])
    if (np.abs(root.diagonal()) < 1e-12 + 1e-10 * np.abs(root).max()).any():
        raise InputError(
            f"the covariance of y is singular at {len(root) + 1} lags. Check that the "
            f"realisations are independent, or use fewer lags."
        )
    c = solve_triangular(root, coefficients[1:].T, trans="T").T
    kept = 1 - _SIGNIFICANT**2 / np.maximum(c**2, _SIGNIFICANT**2)
    coefficients[1:] = c * kept @ root
    return q_bins @ coefficients, y - q @ coefficients


def _covariances(residuals: Array, u: Array, u_bins: Array) -> Array:
    """C_y at each bin, for variances ∝ exp(b_j u). `u` has a mean of 0 and a scatter of 1.

    With e_j the part of lag j that the earlier lags cannot predict, the likelihood is
    greatest where Σ u e_j² exp(-b_j u) = 0, summed over the N rows. That measures each b_j
    with the variance 2 / N, which is poor for a few hundred rows. So each is moved towards
    their mean by the share of their variance that is noise, (2 / N) / Var(b). Such
    shrinkage gains only with four or more lags.
    """
    count, n = residuals.shape
    q, r = np.linalg.qr(residuals)  # column j of q is e_j
    slopes = np.zeros(n)
    for _ in range(12):  # Newton's steps, kept short so that none overshoots
        weights = q**2 * np.exp(-np.outer(u, slopes))
        slopes += np.clip(u @ weights / (u**2 @ weights), -0.2, 0.2)
    variance = np.var(slopes) if n > 3 else np.inf
    slopes += (slopes.mean() - slopes) * min(1.0, 2 / count / max(variance, 1e-300))
    levels = np.sum(q**2 * np.exp(-np.outer(u, slopes)), axis=0) / (count - FIT_DEGREE - 1)
    roots = np.sqrt(levels * np.exp(np.outer(u_bins, slopes)))[:, :, None] * r
    return roots.mT @ roots
