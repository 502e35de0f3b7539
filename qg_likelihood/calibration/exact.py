"""Calibrate a periodic field, with every ξ0 bin equally well filled.

p(ξ0) and the moments of ξ are exact. Only the mean and covariance of y at each ξ0 are
simulated. The paper bins a plain simulation for that (section 2.4), which leaves the tails
of ξ0 nearly empty. Here the modes are drawn at fixed ξ0, with importance weights.
"""

import bisect
import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import toeplitz

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.threads import ordered_map
from qg_likelihood.bundle import ExactBundle
from qg_likelihood.bundle.lags import N_BINS, exact_arrays
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.calibration.job import Job
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields import Field
from qg_likelihood.fields.periodic import FourierModes, PeriodicField
from qg_likelihood.maths.gamma_draws import gamma_blocks
from qg_likelihood.maths.gamma_sums import logpdf_gamma_sum, saddle_means
from qg_likelihood.maths.partial_correlation import block_size, x_of_columns
from qg_likelihood.transform import masked_y

# Independent sets of draws. Their scatter is the Monte Carlo error, which Sobol' points
# reveal in no other way.
_REPLICATES = 8
# y loses about 1e-16 / λ to rounding, where λ is the smallest eigenvalue of the Toeplitz
# matrix of r. This limit on the mean spectrum's λ leaves room for unlucky realisations.
_SMALLEST_EIGENVALUE = 1e-12
# The outer bins lie this far down in log probability: √50 = 7σ, which no chain reaches.
_EDGE = 25.0
# With N realisations for n lags, the inverse of C_y is too large by about n / N. Below so
# many for each lag, that is over 5%, and the user is warned.
_FEWEST_PER_LAG = 20
# Points of the quadrature over ξ0: six for each bin, or about seven for each σ.
_XI0_POINTS = 96


def calibrate_exactly(
    recipe: SpectrumRecipe, field: PeriodicField, powers: Array, job: Job
) -> ExactBundle:
    """Simulate the mean and covariance of y at each ξ0. All else is exact."""
    _check_size(recipe)
    simulation = _Simulation(field.modes, powers)
    if (possible := simulation.most_lags()) < field.n_lags:
        raise too_steep(field.n_lags, possible)
    sums, effective_size = simulation.run(recipe, job)
    y_mean, y_cov = _mean_and_covariance(sums.sum(axis=0))
    replicate_means, replicate_covs = _mean_and_covariance(sums)
    y_mean += simulation.y_reference
    if effective_size.min() < _FEWEST_PER_LAG * field.n_lags and job.team.is_root:
        logger.warning(
            "The emptiest xi0 bin holds %d effective realisations for %d lags, so C_y is "
            "noisy and error bars come out too small. Raise `realisations`.",
            effective_size.min(),
            field.n_lags,
        )
    exact = exact_arrays(field, powers)
    bins = simulation.modes.xi0 * exact["mode_means"].sum()
    xi0 = np.geomspace(bins[0], bins[-1], _XI0_POINTS)
    log_p = logpdf_gamma_sum(xi0, exact["mode_means"], field.modes.shapes)
    y_mean_full, y_cov_full = _average_over_xi0(xi0, log_p, bins, y_mean, y_cov)
    return ExactBundle(
        recipe=recipe,
        xi0_bins=bins,
        y_mean=y_mean,
        y_cov=y_cov,
        y_mean_full=y_mean_full,
        y_cov_full=y_cov_full,
        effective_size=effective_size,
        y_mean_error=_error_of_mean(replicate_means),
        y_std_error=_error_of_mean(np.sqrt(np.diagonal(replicate_covs, 0, -2, -1))),
        **exact,
    )


class _Simulation:
    """Streams weighted realisations of y through running sums, for all bins at once."""

    def __init__(self, modes: FourierModes, mode_powers: Array) -> None:
        means = modes.means(mode_powers / mode_powers.max())
        shares = means / means.sum() / modes.shapes  # so ξ is in units of the mean ξ0
        # Largest first, where Sobol' points are most even. The rest cannot affect ξ.
        order = np.argsort(-shares, kind="stable")[: np.sum(shares > 1e-100)]
        shares, shapes = shares[order], modes.shapes[order]
        self.modes = ModesAtFixedXi0(xi0_bins(shares, shapes), shares, shapes)
        self.cosines = np.ascontiguousarray(modes.cosines[order].T)
        self._typical_xi = self.modes.means * shapes @ self.cosines.T
        self.y_reference = masked_y(self._typical_xi)[0]

    def most_lags(self) -> int:
        """How many of the lags float64 can calibrate."""
        xi = self._typical_xi[-1]  # the highest ξ0 has the steepest spectrum
        matrix = toeplitz(xi / xi[0])

        def fails(n: int) -> bool:
            return np.linalg.eigvalsh(matrix[:n, :n])[0] < _SMALLEST_EIGENVALUE

        if not fails(len(xi)):
            return len(xi)
        return bisect.bisect(range(1, len(xi)), False, key=fails)

    def run(self, recipe: SpectrumRecipe, job: Job) -> tuple[Array, Array]:
        """Return Σ w v vᵀ per replicate and bin, and each bin's size (Σ w)² / Σ w².

        The vector v is (1, y - y_reference).
        """
        n_lags, n_modes = self.cosines.shape
        per_replicate = math.ceil(recipe.realisations / (N_BINS * _REPLICATES))
        block = max(1, min(block_size(n_lags), 2_000_000 // n_modes) // N_BINS)
        block = math.ceil(per_replicate / math.ceil(per_replicate / block))  # all alike
        generators = np.random.default_rng(recipe.seed).spawn(_REPLICATES)
        n_blocks = math.ceil(per_replicate / block)
        mine = job.team.share(_REPLICATES * n_blocks)

        def blocks() -> Iterator[tuple[int, Array]]:
            for replicate, rng in enumerate(generators):
                start, stop = (i - replicate * n_blocks for i in (mine.start, mine.stop))
                if start < n_blocks and stop > 0:
                    stream = gamma_blocks(
                        per_replicate,
                        self.modes.shapes,
                        rng,
                        sampling=recipe.sampling,
                        block=block,
                    )
                    yield from ((replicate, b) for b in islice(stream, max(start, 0), stop))

        def work(task: tuple[int, Array]) -> tuple[int, Array, Array]:
            return task[0], *self._block_sums(np.ascontiguousarray(task[1].T))

        sums = np.zeros((_REPLICATES, N_BINS, n_lags, n_lags))
        squared_weights = np.zeros(N_BINS)
        total = sum(min(block, per_replicate - i % n_blocks * block) for i in mine)
        with job.bar(total * N_BINS) as bar:
            for replicate, block_sums, weights in ordered_map(work, blocks()):
                sums[replicate] += np.where(np.isinf(block_sums), np.nan, block_sums)
                squared_weights += np.sum(weights**2, axis=1)
                bar.update(weights.size)
        sums, squared_weights = job.team.add(sums), job.team.add(squared_weights)
        failed = np.isnan(sums[:, :, 0]).any(axis=(0, 1))
        if failed.any():  # leaving those realisations out would bias the rest
            raise too_steep(n_lags, int(np.argmax(failed)))
        return sums, sums[:, :, 0, 0].sum(axis=0) ** 2 / squared_weights

    def _block_sums(self, exponentials: Array) -> tuple[Array, Array]:
        """One block's sums and weights. A y that does not exist leaves a NaN."""
        modes, weights = self.modes.draw(exponentials)
        xi = np.empty((len(self.cosines), *weights.shape))
        np.matmul(self.cosines, modes, out=xi.transpose(1, 0, 2))
        x = x_of_columns(xi.reshape(len(xi), -1))
        v = xi  # reuse the memory, which is already in the cache
        v[0] = 1.0
        with np.errstate(all="ignore"):
            np.arctanh(x.reshape(v[1:].shape), out=v[1:])
            v[1:] -= self.y_reference.T[:, :, None]
            v *= np.sqrt(weights)
            return v.transpose(1, 0, 2) @ v.transpose(1, 2, 0), weights


def most_lags(field: Field, mode_powers: Array) -> int:
    """How many of the field's lags float64 can calibrate for this spectrum."""
    if not isinstance(field, PeriodicField):
        return field.size  # edges and gaps put a floor under any spectrum
    return _Simulation(field.modes, mode_powers).most_lags()


def too_steep(asked: int, possible: int) -> InputError:
    """The refusal of a spectrum whose later lags float64 cannot resolve."""
    remedy = (
        f"The largest n_lags that works is {possible}."
        if possible > 1
        else "No n_lags works; use a coarser grid or a wider spectrum."
    )
    return InputError(
        f"the spectrum is too steep for {asked} lags: float64 cannot tell the later lags "
        f"from their bounds. {remedy}"
    )


def _check_size(recipe: SpectrumRecipe) -> None:
    limits.check(recipe.realisations, limits.REALISATIONS, "realisations", "Lower it.")
    # Each bin needs more realisations than lags, and each replicate in it a few.
    fewest = N_BINS * max(2 * recipe.field.n_lags, 8 * _REPLICATES)
    if recipe.realisations < fewest:
        raise InputError(
            f"{recipe.realisations} realisations cannot fill {N_BINS} bins for "
            f"{recipe.field.n_lags} lags. Use at least {fewest}; 400000 is typical."
        )


def _mean_and_covariance(sums: Array) -> tuple[Array, Array]:
    moments = sums / sums[..., :1, :1]
    mean = moments[..., 0, 1:]
    return mean.copy(), moments[..., 1:, 1:] - mean[..., :, None] * mean[..., None, :]


def _error_of_mean(replicates: Array) -> Array:
    return replicates.std(axis=0, ddof=1) / math.sqrt(len(replicates))


def _average_over_xi0(
    xi0: Array, log_p: Array, bins: Array, y_mean: Array, y_cov: Array
) -> tuple[Array, Array]:
    """The mean and covariance of y over all ξ0, by the law of total covariance.

    C = <C_y(ξ0)> + Cov(ȳ(ξ0)),    both under p(ξ0).
    """
    log_weights = log_p + np.log(xi0)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    from_bins = CubicSpline(np.log(bins), np.eye(len(bins)))(np.log(xi0))
    mean = weights @ from_bins @ y_mean
    shift = from_bins @ y_mean - mean
    within = np.tensordot(weights @ from_bins, y_cov, axes=1)
    return mean, within + (weights * shift.T) @ shift


def xi0_bins(mode_means: Array, shapes: Array) -> Array:
    """Values of ξ0, evenly spaced in log ξ0, that span its distribution.

    They end where Chernoff's bound on the tail, exp(-D), has D = `_EDGE`. With m_n the
    `saddle_means` at that ξ0, and q_n = m_n / μ_n,

        D = Σ_n g_n (q_n - 1 - log q_n).
    """
    mean = shapes @ mode_means
    scatter = float(np.sqrt(shapes @ (mode_means / mean) ** 2))
    # Trial values to interpolate between. One mode alone, the widest case, has D = _EDGE at
    # log(ξ0 / mean) = -(_EDGE + 1) and 3.4.
    steps = np.geomspace(min(1e-3, scatter / 4), 1, 24)
    xi0 = mean * np.exp(np.append(-(_EDGE + 2) * steps[::-1], 4 * steps))
    ratio = saddle_means(xi0, mode_means, shapes) / mode_means
    depth = (ratio - 1 - np.log(ratio)) @ shapes
    sigmas = np.sqrt(depth) * np.sign(xi0 - mean)
    low, high = np.interp(np.sqrt(_EDGE) * np.array([-1, 1]), sigmas, np.log(xi0))
    return np.exp(np.linspace(low, high, N_BINS))


class ModesAtFixedXi0:
    """Turns one set of unit exponentials E_n into weighted modes for each value of ξ0.

    Given ξ0, the modes have the same distribution for the means μ_n as for any means m_n
    with 1/m_n = 1/μ_n + t. So each bin draws P_n = m_n E_n, with Σ m_n equal to its own ξ0,
    and rescales the K largest modes to make the sum exact. If those must add up to R, and
    ρ = Σ E_n / Σ P_n over them, the weight that corrects for the rescaling is

        w = R^(K-1) ρ^K exp(-ρ R),  and zero if R <= 0.

    Every K is exact. The weights scatter least for the K that maximises (Σ_(n<=K) m_n)² /
    K. A mode of shape g counts as g modes of the same mean, and its E_n is their sum.

    `mode_means` must be positive and in descending order.
    """

    def __init__(self, xi0: Array, mode_means: Array, shapes: Array) -> None:
        self.xi0, self.shapes = xi0, shapes
        self.means = saddle_means(xi0, mode_means, shapes)
        rank = shapes.cumsum()
        last = np.argmax((self.means * shapes).cumsum(axis=1) / np.sqrt(rank), axis=1)
        self._count, self._k = last + 1, rank[last, None]
        rescaled = rank <= self._k
        self._sums = np.stack([rescaled, self.means * rescaled, self.means * ~rescaled])
        self._typical_remainder = self._sums[1] @ shapes[:, None]

    def draw(self, exponentials: Array) -> tuple[Array, Array]:
        """From E[mode, draw], return P[bin, mode, draw] and weights[bin, draw]."""
        sum_e, sum_rescaled, sum_others = self._sums @ exponentials
        remainder = self.xi0[:, None] - sum_others
        possible = remainder > 0
        remainder = np.where(possible, remainder, self._typical_remainder)
        scale = remainder / sum_rescaled
        modes = self.means[:, :, None] * exponentials
        for bin_modes, count, bin_scale in zip(modes, self._count, scale, strict=True):
            bin_modes[:count] *= bin_scale
        # In terms of τ = ρ R / K, which is near 1, the weight cannot overflow.
        tau = scale * sum_e / self._k
        weights = np.exp(self._k * (np.log(tau) - tau + 1)) * (
            self._typical_remainder / remainder
        )
        return modes, weights * possible
