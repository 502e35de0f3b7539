"""Fit a `RangeDensity` to simulations made at many theories.

`range_density` defines the symbols. Each entry is a regression on the earlier ones with a
varying scatter (`fit`), whose coefficients are shrunk (`Ridge`). Cross-validation chooses
the number of features and the degree (`best_fit`). None of this is in the paper.

The constants that are called settings are not derived. The evidence for them is the
coverage on simulations, in ``benchmarks/error_bars.py``.
"""

import math
from functools import cache, partial
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import inv, solve_triangular

from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood._support.threads import one_blas_thread
from qg_likelihood.maths.range_density import N_FIRST, RangeDensity, basis, log_chi2
from qg_likelihood.maths.whitening import sample_root

# Settings that bound the time of a fit, which goes as the square of its terms.
_MOST_FEATURES, _MOST_DEGREE, _MOST_TERMS = 8, 6, 130
_SLOPE_DEGREE = 2  # the highest degree of the slopes b_ji
_NEIGHBOURS = 32  # the slopes on so many earlier entries are fitted again, with weights
_TRIAL_ENTRIES, _TRIAL_ROWS = 16, 8000  # the part of a suite that is cross-validated

# Steps in (features, degree). One alone may gain nothing where two together do.
_MOVES = (1, 0), (0, 1), (0, 2), (1, 1)
# A step must raise the mean log-density by this setting, after half a standard error is
# taken off. A bias of b σ costs b² / 2, so it is worth a bias of 0.06 σ in one entry.
_WORTHWHILE, _GAIN_SIGMAS = 2e-3, 0.5
# The scatter is widened only for an excess of r² that is significant at this level.
_MISFIT_SIGMAS = 2

# Settings of the cross-validation. With few theories each fit must keep most of them.
# With many, fewer folds do; and with many simulations too, one fold is precise enough.
_MANY_THEORIES, _MANY_SIMULATIONS = 100, 1500
_FOLDS_OF_FEW, _FOLDS_OF_MANY = 10, 4

#: The group of coefficients that `Ridge` leaves unshrunk.
FREE = 0
# Labels of its other groups, whose values only have to differ. The terms of a and of log s
# are labelled by their degree, those of the slopes b by their degree plus the first number,
# and β and γ by the second.
_SLOPE_GROUPS, _CHI2_GROUP = 10, 20

# For a unit normal r, the mean of log |r| is -(Euler's constant + log 2) / 2 = -0.635. It
# only starts an iteration, so two digits do.
_MEAN_LOG_NORMAL = -0.63
# Added to each squared residual, as a share of their median, lest one near 0 rule the log.
_SQUARE_FLOOR = 1e-4
# One step of the fit to log s counts no residual as more than 7σ, or it could overshoot.
_LARGEST_SQUARE = 50.0
# An axis along which the theories spread this much less than along the first is no feature.
_THINNEST_AXIS = 1e-4


class Suite(NamedTuple):
    """A suite of simulations: rows of z, each made under the row `which` of `theories`."""

    theories: Array
    which: Indices
    z: Array

    def rows(self, chosen: Flags | Indices) -> Self:
        """Some of the simulations."""
        used, which = np.unique(self.which[chosen], return_inverse=True)
        return type(self)(self.theories[used], which, self.z[chosen])


class Flexibility(NamedTuple):
    """How many features the fit has, and the degree of its polynomials in them."""

    features: int
    degree: int

    def orders(self) -> Array:
        """The order of each term in each feature, lowest degree first."""
        every = product(range(self.degree + 1), repeat=self.features)
        rows = [row for row in every if sum(row) <= self.degree]
        return np.array(sorted(rows, key=sum), dtype=np.float64)


class Quality(NamedTuple):
    """How well a fit does.

    Attributes
    ----------
    gain
        The mean log-density of held-out simulations, above that with a fixed scatter.
    held_out
        Their mean r², with the allowance for noise. It is 1 for a perfect fit.
    noise
        What the variance was multiplied by for the noise of the coefficients, on average.
    misfit
        What it was multiplied by again, for a significant excess of `held_out` over 1.
    """

    gain: float
    held_out: float
    noise: float
    misfit: float


def best_fit(suite: Suite) -> tuple[RangeDensity, Quality]:
    """Choose the flexibility by cross-validation, and then fit to all the simulations.

    From one feature and degree 1, it takes the step that most raises the log-density of
    simulations whose theory was left out, until no step is worthwhile. If their mean r² is
    then significantly above 1, every variance is multiplied by it.
    """
    trial = suite.rows(np.random.default_rng(0).permutation(len(suite.z))[:_TRIAL_ROWS])
    if suite.z.shape[1] > _TRIAL_ENTRIES:
        kept = [*range(_TRIAL_ENTRIES - 1), -1]
        trial = Suite(trial.theories[:, kept], trial.which, trial.z[:, kept])
    most = min(_MOST_FEATURES, _principal_axes(suite.theories).shape[1])
    held_out = cache(partial(_held_out, trial))
    best = Flexibility(1, 1)
    while True:
        scores, squares = held_out(best)
        options = [Flexibility(best.features + k, best.degree + p) for k, p in _MOVES]
        gains = {
            option: _lower_limit(held_out(option)[0] - scores, _GAIN_SIGMAS)
            for option in options
            if option.features <= most
            and option.degree <= _MOST_DEGREE
            and math.comb(sum(option), option.degree) <= _MOST_TERMS
        }
        if max(gains.values(), default=0) < _WORTHWHILE:
            break
        best = max(gains, key=gains.__getitem__)
    density, noise = fit(suite, best)
    misfit = max(1.0, _lower_limit(squares, _MISFIT_SIGMAS))
    gain = np.mean(scores - held_out(Flexibility(1, 0))[0])
    quality = Quality(float(gain), float(squares.mean()), noise, misfit)
    return density.widened(np.full(suite.z.shape[1], misfit)), quality


def _lower_limit(values: Array, sigmas: float) -> float:
    """Their mean, less so many of its standard errors."""
    return float(values.mean() - sigmas * values.std() / math.sqrt(len(values)))


def _held_out(suite: Suite, flexibility: Flexibility) -> tuple[Array, Array]:
    """The log-density and the mean r² of simulations, under a fit without their theory."""
    count, scores, squares = len(suite.theories), [], []
    few = count < _MANY_THEORIES
    folds = min(count, _FOLDS_OF_FEW) if few else _FOLDS_OF_MANY
    fold = np.random.default_rng(0).permutation(count)[suite.which] % folds
    for left_out in range(folds if few or len(fold) < _MANY_SIMULATIONS else 1):
        density, _ = fit(suite.rows(fold != left_out), flexibility)
        new = suite.rows(fold == left_out)
        r, log_density = density.residuals(new.theories[new.which], new.z)
        scores.append(log_density)
        squares.append(np.mean(r**2, axis=1))
    return np.concatenate(scores), np.concatenate(squares)


@one_blas_thread()  # for many small products, threads take three times as long
def fit(suite: Suite, flexibility: Flexibility) -> tuple[RangeDensity, float]:
    """The density of this flexibility, and the mean factor F by which it was widened.

    The fitted variance of each entry is too small for a new measurement, and is multiplied
    by

        F = (N + p) / (N - p) × (1 + n / N),

    for N simulations, n entries and p effective coefficients. A fit lowers the variance of
    its own sample by 1 - p / N, and its errors raise that of a new one by 1 + p / N. The
    last factor is the scatter that a noisy covariance adds to the best-fit parameters
    (Dodelson & Schneider 2013, PRD 88, 063537).
    """
    orders, axes = flexibility.orders(), _feature_axes(suite.theories, flexibility.features)
    terms = np.asfortranarray(basis(suite.theories, axes, orders)[suite.which])
    degrees = orders.sum(axis=1).astype(np.intp)
    d = suite.z - suite.theories[suite.which]
    (count, n), centre, root = d.shape, d.mean(axis=0), sample_root(d)
    plain = solve_triangular(root * np.sign(root.diagonal())[:, None], np.eye(n)).T
    e = np.asfortranarray((d - centre) @ plain.T)

    f, n_terms = min(n, N_FIRST), len(orders)
    n_sloped = int(np.sum(degrees <= min(_SLOPE_DEGREE, flexibility.degree - 1))) or 1
    sloped = [terms[:, 1:n_sloped] * e[:, [i]] for i in range(f)]
    slopes, table, last = np.eye(n), np.zeros((n_terms, f + 2, n)), np.zeros(2)
    chi2, noise = np.zeros(count), np.empty(n)
    for j in range(n):
        m = min(j, f)
        earlier = [i for i in range(j) if i < f or i >= j - _NEIGHBOURS]
        design = np.hstack([terms, e[:, earlier], *sloped[:m]])
        groups = np.hstack(
            [degrees, [FREE] * len(earlier), *[degrees[1:n_sloped] + _SLOPE_GROUPS] * m]
        )
        mean, log_scale, fitted = _fit_entry(e[:, j], design, groups, terms, degrees)
        scale = np.exp(terms @ log_scale)
        if 0 < j == n - 1:  # again, now that the unit of β is known
            c = log_chi2(chi2, n)[:, None]
            mean, log_scale, fitted = _fit_entry(
                e[:, j],
                np.hstack([design, c * scale[:, None]]),
                np.append(groups, _CHI2_GROUP),
                np.hstack([terms, c]),
                np.append(degrees, _CHI2_GROUP),
            )
            unit = np.mean(scale * np.exp(-terms @ log_scale[:-1]))
            last[:] = mean[-1] * unit, log_scale[-1]
            mean, log_scale = mean[:-1], log_scale[:-1]
        fitted += j - len(earlier)  # the slopes that only the first whitening fitted
        noise[j] = (count + fitted) / (count - fitted) * (1 + n / count)
        chi2 += ((e[:, j] - design @ mean) / scale) ** 2
        table[:, 0, j] = log_scale
        table[:, 1, j], on_earlier, varying = np.split(
            mean, [n_terms, n_terms + len(earlier)]
        )
        slopes[j, earlier] = -on_earlier
        table[1:n_sloped, 2 : 2 + m, j] = varying.reshape(m, n_sloped - 1).T
    whitener = np.vstack([slopes @ plain, plain[:f]])
    density = RangeDensity(
        axes=axes, orders=orders, centre=centre, whitener=whitener, table=table, last=last
    )
    return density.widened(noise), float(noise.mean())


def _fit_entry(
    values: Array, design: Array, groups: Array, scales: Array, scale_groups: np.ndarray
) -> tuple[Array, Array, float]:
    """Fit values ~ N(`design` · a, σ²), with log σ = `scales` · b.

    Weighted least squares for a alternates with Fisher scoring for b. With r the residual
    in units of σ, the latter is a regression of log σ + (r² - 1) / 2 on `scales`. That has
    the variance Var(r²) / 4, which is ½ for a normal r and is taken as no less.

    Returns a, b and the effective number of coefficients in a.
    """
    of_mean, of_scale = Ridge(groups.astype(np.intp)), Ridge(scale_groups.astype(np.intp))
    gram, log_sigma = scales.T @ scales, np.zeros(len(values))
    for step in range(3):
        weights = np.exp(-log_sigma)
        weighted = design * weights[:, None]
        mean = of_mean.solve(weighted.T @ weighted, (values * weights) @ weighted)
        squares = (values - design @ mean) ** 2
        if not step:  # a regression of log |residual| holds however much σ varies
            floor = _SQUARE_FLOOR * np.median(squares)
            target = np.log(squares + floor) / 2 - _MEAN_LOG_NORMAL
            log_sigma = scales @ of_scale.solve(gram, target @ scales)
        for _ in range(2):
            r2 = squares * np.exp(-2 * log_sigma)
            log_sigma, r2 = log_sigma + np.log(r2.mean()) / 2, r2 / r2.mean()
            r2 = np.minimum(r2, _LARGEST_SQUARE)
            information = 4 / max(2.0, r2.var())
            target = log_sigma + (r2 - 1) / 2
            scale = of_scale.solve(information * gram, information * target @ scales)
            log_sigma = scales @ scale
    scale[0] += math.log(np.mean(squares * np.exp(-2 * log_sigma))) / 2
    return mean, scale, of_mean.effective_count


def _principal_axes(theories: Array) -> Array:
    """The directions in which the theories differ, widest first, in columns."""
    _, spread, axes = np.linalg.svd(theories - theories.mean(axis=0), full_matrices=False)
    return axes[spread > _THINNEST_AXIS * spread[0]].T


def _feature_axes(theories: Array, count: int) -> Array:
    """`RangeDensity.axes`, with the theories between -1 and 1 in each feature."""
    found = _principal_axes(theories)[:, :count]
    projected = theories @ found
    low, high = projected.min(axis=0), projected.max(axis=0)
    axes = np.vstack([found, -(low + high) / 2]) * 2 / (high - low)
    return np.pad(axes, [(0, 0), (0, count - found.shape[1])])


class Ridge:
    """Ridge regression, with a normal prior of precision α_g on each group g of terms.

    With A the diagonal matrix of the α, the coefficients are w = Σ Xᵀ y, where
    Σ = (Xᵀ X + A)⁻¹. Each α maximises the evidence, by MacKay's fixed point (1992, Neural
    Computation 4, 415):

        α_g = p_g / Σ_(i in g) w_i²,    p_g = Σ_(i in g) (1 - α_g Σ_ii).

    p_g is the group's effective number of coefficients. A group that only fits noise
    shrinks to nothing. The α carry over from one `solve` to the next.
    """

    # The values are whitened, so the coefficients are of order 1 or less. Their prior
    # starts with a width of 0.3 and stays between 1e-5 and 10. That of a free one is in
    # effect flat.
    _FIRST_PRECISION, _PRECISIONS, _FLAT = 10.0, (1e-2, 1e10), 1e-9

    def __init__(self, groups: Indices) -> None:
        names, self._groups = np.unique(groups, return_inverse=True)
        self._shrunk = names != FREE
        self._precision = np.where(self._shrunk, self._FIRST_PRECISION, self._FLAT)
        #: Σ p_g for the last solution.
        self.effective_count = float(len(groups))

    def solve(self, gram: Array, moments: Array) -> Array:
        """The coefficients, given Xᵀ X and Xᵀ y for measurements y of unit variance."""
        for _ in range(3):
            prior = self._precision[self._groups]
            covariance = inv(gram + np.diag(prior), check_finite=False)
            coefficients = covariance @ moments
            measured = np.bincount(self._groups, 1 - prior * covariance.diagonal())
            size = np.bincount(self._groups, coefficients**2) + 1e-30
            best = (measured / size).clip(*self._PRECISIONS)
            self._precision[self._shrunk] = best[self._shrunk]
        self.effective_count = float(measured.sum())
        return coefficients
