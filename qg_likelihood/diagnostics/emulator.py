"""Interpolation in the parameters, for a theory or a form that is slow."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement, count
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.interpolate import RBFInterpolator
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.stats import qmc

from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.theory import Theories
from qg_likelihood.diagnostics.trials import Trials
from qg_likelihood.forms import Form
from qg_likelihood.maths.gamma_draws import cell_centres

#: An rms error of log L that moves a coverage of 68% by under 0.1 points.
_GOOD_ERROR = 0.05
#: Points for each coefficient of a polynomial. With fewer, it swings between them.
_OVERSAMPLING = 1.5
#: Across more than this ratio, a power of a parameter is far smoother in its log.
_WIDE = 4


class Emulator:
    """log L under the Gaussian and another form, from few calls to the run's theory.

    Polyharmonic splines go through the theory vectors, in the form's smooth coordinates.
    For a costly form they go through ξ, and through the slowly changing ratio

        (ceiling - log L) / (n + χ²/2),

    where χ² of the n bins is for the form's own covariance at the best point so far. So an
    error in the far tails cannot raise a peak there.
    """

    def __init__(self, run: Run, forms: Sequence[Form], data: Array) -> None:
        self._run, self._positive = run, run.support()[0] >= 0
        self._gaussian, self._other = forms
        self._log_l = {form: form.given(data) for form in forms}
        #: The form whose theory vectors are interpolated.
        self._interpolated = self._gaussian if self._other.costly else run.form
        self._rows: list[tuple[Array, Array, Array, Flags]] = []
        self._data, self._best = data, -math.inf

    def learn(self, points: Array) -> Array:
        """Call the theory. Returns log L[form, point]."""
        with_powers = "mode_powers" in self._other.takes
        log_prior, _, theories = self._run.evaluate(points, with_powers=with_powers)
        good = (log_prior > -np.inf) & self._run.field.allows_mean(theories.xi)
        values = np.full((2, len(points)), -np.inf)
        for row, form in zip(values, (self._gaussian, self._other), strict=True):
            row[good] = self._log_l[form](theories[good].for_form(form))
        if self._other.costly:
            good &= values[1] > -np.inf
            if values[1, best := np.argmax(values[1])] > self._best:
                covariance = self._other.covariance(
                    theories[[best]].for_form(self._other)[0]
                )
                self._best, self._root = values[1, best], np.linalg.cholesky(covariance)
                self._ceiling = self._best + self._gaussian_depth(theories.xi[[best]])[0]
        self._rows.append((points, theories.for_form(self._interpolated), values[1], good))
        self._fit()
        return values

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """`learn` by interpolation, and ξ. A point is possible if its nearest one was."""
        places = (_logs(points, self._in_log) - self._centre) @ self._whitener
        found, good = self._spline(places), self._good[self._tree.query(places)[1]]
        vectors = self._interpolated.unsmooth(found[:, :-1])
        xi, values = self._interpolated.mean_xi(vectors), np.full((2, len(points)), -np.inf)
        values[0, good] = self._log_l[self._gaussian](xi[good])
        if self._other.costly:
            ratio = np.exp(found[good, -1].clip(*self._log_ratios))
            values[1, good] = self._ceiling - ratio * self._gaussian_depth(xi[good])
        else:
            own = vectors if self._other is self._interpolated else xi
            values[1, good] = self._log_l[self._other](own[good])
        return values, xi

    def _fit(self) -> None:
        known, every, log_l, self._good = map(np.concatenate, zip(*self._rows, strict=True))
        self._in_log = _is_wide(self._positive, *np.quantile(known, [0.05, 0.95], axis=0))
        places = _logs(known, self._in_log)
        self._centre = places.mean(axis=0)
        self._whitener = np.linalg.pinv(np.linalg.qr(places - self._centre, mode="r"))
        places = (places - self._centre) @ self._whitener
        self._tree, d, every = KDTree(places), places.shape[1], every[self._good]
        log_ratio = np.zeros(len(every))
        if self._other.costly:
            depth = self._ceiling - log_l[self._good]
            log_ratio = np.log(depth / self._gaussian_depth(every))
            margin = np.ptp(log_ratio) / 2
            self._log_ratios = log_ratio.min() - margin, log_ratio.max() + margin
        quadratic = self._good.sum() > _OVERSAMPLING * math.comb(d + 2, 2)
        self._spline = RBFInterpolator(
            places[self._good],
            np.column_stack([self._interpolated.smooth(every), log_ratio]),
            kernel="quintic" if quadratic else "cubic",
        )

    def _gaussian_depth(self, xi: Array) -> Array:
        """n + χ²/2 for each row."""
        z = solve_triangular(self._root, (xi - self._data).T, lower=True)
        return len(z) + np.sum(z**2, axis=0) / 2


def interpolated_trials(
    run: Run,
    log_l: Callable[[Indices, Theories], Array],
    drawn: Trials,
    at_truth: Array,
    most_points: int,
    done: Callable[[], Any],
) -> Callable[[Indices, Array], Array] | None:
    """Every trial's log L across the prior, as a polynomial in the parameters.

    Its degree rises until it gives the known values `at_truth`, which it was not fitted to.
    None if that would take over `most_points` evaluations of each trial.
    """
    in_log = _is_wide(run.support()[0] > 0, *run.bounds())
    low, high = _logs(run.bounds(), in_log)
    size, mine = len(run.names), np.array(run.team.share(len(at_truth)), dtype=np.intp)
    sobol = qmc.Sobol(size, rng=0).random_base2(max(most_points, 1).bit_length())
    # Chebyshev's density keeps a polynomial from swinging near the edges.
    nodes = low + (high - low) * np.sin(np.pi / 2 * cell_centres(sobol)) ** 2
    nodes[:, in_log] = np.exp(nodes[:, in_log])
    kept, columns, tried = list[Array](), list[Array](), 0

    def terms(points: Array, degree: int) -> Array:
        x = ((2 * _logs(points, in_log) - low - high) / (high - low)).clip(-1, 1)
        factors = combinations_with_replacement(range(size + 1), degree)
        powers = np.array([np.bincount(f, minlength=size + 1)[:size] for f in factors])
        return chebvander(x, degree)[:, np.arange(size), powers].prod(axis=-1)

    for degree in count(2):
        while len(kept) < _OVERSAMPLING * math.comb(size + degree, size):
            if tried >= most_points:
                return None
            point, tried = nodes[tried : tried + 1], tried + 1
            log_prior, _, theory = run.evaluate(
                point, with_powers=drawn.theories.has_powers
            )
            if log_prior[0] > -np.inf:
                kept.append(point[0])
                columns.append(run.team.join(log_l(mine, theory)[:, 0]))
                done()
        if not np.isfinite(columns).all():
            return None
        fitted = np.linalg.lstsq(terms(np.array(kept), degree), np.array(columns))[0].T
        errors = np.vecdot(fitted, terms(drawn.truths, degree)) - at_truth
        if np.mean(errors**2) < _GOOD_ERROR**2:
            break

    return lambda trials, points: fitted[trials] @ terms(points, degree).T


def _is_wide(positive: Flags, low: Array, high: Array) -> Flags:
    """A positive parameter that spans a wide range counts by its log."""
    return positive & (high > _WIDE * low)


def _logs(points: Array, in_log: Flags) -> Array:
    return np.where(in_log, np.log(np.maximum(points, 1e-300)), points)
