"""How far each parameter's mean and width move between the Gaussian and another form.

Both posteriors are weights on the same points, so most of the sampling noise cancels. The
points follow a t distribution for each form, in coordinates where the prior is a unit
normal. With q the mixture of those proposals, a point θ has the importance weight

    w(θ) = L(θ) prior(θ) / q(θ).

The theory is interpolated, and called afresh until that no longer matters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import chi2, multivariate_t, qmc

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.diagnostics.best_fit import Peak
from qg_likelihood.diagnostics.emulator import Emulator
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.forms import Form
from qg_likelihood.maths.gamma_draws import cell_centres

#: Points from each proposal. If a tenth of them count, a mean is good to about 0.04σ.
_POINTS = 2048
#: After so many rounds of calls to the theory, two chains would serve better.
_ROUNDS = 10
#: The t's degrees of freedom: tails heavier than a posterior's, with a finite kurtosis.
_DOF = 6
#: The widest proposal has so many times the variance of a posterior.
_WIDER = 6
#: So many theories across the posterior give a share of it to within 5%.
_SAMPLE = 100
#: An rms error of log L. It moves no mean by more σ than this, by Cauchy-Schwarz.
_GOOD_ERROR = 0.1
#: An estimate stands if it has so many effective points, and the last round moved it by
#: under so many σ. That is three times the noise, 1 / √200, of a mean.
_GOOD_POINTS, _GOOD_MOVE = 200, 0.2
#: With so many new points, it can be measured how the error moves a mean or a width.
_MEASURABLE = 32
#: ndtr rounds to 1 a little beyond so many σ.
_LAST_SIGMA = 7.5

_proposal = partial(multivariate_t, df=_DOF, allow_singular=True)


@dataclass(frozen=True)
class Comparison:
    """A row of `weights` on the `points` for each of the `forms`, the Gaussian first.

    It is `settled` if new calls to the theory agreed with the interpolation, and moved
    neither posterior. The rows of `sample` are the theory's ξ across the run's posterior.
    """

    forms: list[str]
    points: Array
    weights: Array
    sample: Array
    settled: bool = False

    @property
    def mean(self) -> Array:
        """Each form's posterior mean."""
        return self.weights @ self.points

    @property
    def width(self) -> Array:
        """Each form's posterior standard deviation."""
        squares = (self.points - self.mean[:, None]) ** 2
        return np.sqrt(np.einsum("fi,fip->fp", self.weights, squares)).clip(1e-300)

    @property
    def shift(self) -> Array:
        """The Gaussian's mean minus the other form's, in the other form's σ."""
        return (self.mean[0] - self.mean[1]) / self.width[1]

    @property
    def widening(self) -> Array:
        """Likewise for the width."""
        return self.width[0] / self.width[1] - 1

    def moved_by(self, points: Array, errors: Array) -> float:
        """How far errors ε[form, point] in log L would move any mean or width, in σ.

        To first order, with z = (θ - mean) / σ at points drawn from the posterior,

            δ mean / σ = cov(z, ε),    δσ / σ = cov(z², ε) / 2.

        The standard error of those covariances is added.
        """
        if len(points) < _MEASURABLE or not np.isfinite(errors).all():
            return np.inf
        z = (points - self.mean[:, None]) / self.width[:, None]
        centred = errors - errors.mean(axis=1, keepdims=True)
        terms = np.array([z, (z**2 - 1) / 2]) * centred[..., None]
        noise = terms.std(axis=2) / np.sqrt(len(points))
        return float((np.abs(terms.mean(axis=2)) + noise).max())

    def confirms(self, earlier: "Comparison") -> bool:
        """Whether it rests on enough points, and agrees with an earlier estimate."""
        effective = 1 / np.vecdot(self.weights, self.weights)
        moves = (
            np.array([self.mean - earlier.mean, self.width - earlier.width]) / self.width
        )
        return bool(effective.min() > _GOOD_POINTS and np.abs(moves).max() < _GOOD_MOVE)


def compare(
    run: Run, forms: Mapping[str, Form], data: Array, peak: Peak, rng: np.random.Generator
) -> Comparison:
    """The posteriors under two forms, starting from the peak of the run's own."""

    def to_points(normals: Array) -> Array:
        return run.from_unit_cube(ndtr(normals.clip(-_LAST_SIGMA, _LAST_SIGMA)))

    def weigh(count: int) -> tuple[Array, Array, Comparison]:
        mixture = _with_tails(proposals)
        normals = _draw(mixture, count, rng)
        points = to_points(normals)
        loglikes, xi = emulator(points)
        log_weights = loglikes + run.log_external(points)
        log_weights -= logsumexp([t.logpdf(normals) for t in mixture], axis=0)
        log_weights = (log_weights - np.vecdot(normals, normals) / 2).clip(-1e300)
        weights = softmax(log_weights, axis=1)
        own = weights[list(forms.values()).index(run.form)]
        sample = xi[_evenly(own, _SAMPLE)]
        return normals, log_weights, Comparison(list(forms), points, weights, sample)

    emulator, result = Emulator(run, list(forms.values()), data), None
    proposals = [_first_proposal(run, peak)] * len(forms)
    # A few calls for each coefficient of a linear fit. Sobol' points come in powers of 2.
    batch = 2 ** int(np.ceil(np.log2(3 * len(run.names) + 2)))
    for _ in range(_ROUNDS):
        design = to_points(_draw(_with_tails(proposals), 8 * batch, rng))
        design = rng.permutation(design[run.log_external(design) > -np.inf])[: 2 * batch]
        if result is None:
            emulator.learn(np.unique(design, axis=0))
            accurate = False
        else:  # any peak that the interpolation has invented is visited too
            visited = rng.choice(result.points, batch, p=result.weights.mean(axis=0))
            design, place = np.unique(
                np.vstack([design, visited]), axis=0, return_inverse=True
            )
            try:
                guess, truth = emulator(design)[0], emulator.learn(design)
            except np.linalg.LinAlgError:  # the posterior has shrunk into a prior's corner
                break
            with np.errstate(invalid="ignore"):
                at_visited = (guess - truth)[:, place.ravel()[-batch:]]
            # In many parameters the rms stays high, from tails that move no moment.
            rms = _error(guess, truth, len(run.names))
            accurate = min(rms, result.moved_by(visited, at_visited)) < _GOOD_ERROR
        before = result
        normals, log_weights, result = weigh(_POINTS if accurate else _POINTS // 4)
        proposals = [_adapted(normals, row) for row in log_weights]
        if accurate and before and result.confirms(before):
            return replace(result, settled=True)
    assert result is not None
    return result


def _evenly(weights: Array, count: int) -> Indices:
    """So many of the points, each as often as its weight asks."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)


def _first_proposal(run: Run, peak: Peak) -> multivariate_t:
    """Laplace's approximation, moved a little way in from any edge."""
    low, high = run.bounds()
    margin = np.minimum(peak.curvature.diagonal() ** -0.5 / 2, (high - low) / 4)
    point = peak.point.clip(low + margin, high - margin)
    normals = ndtri(run.to_unit_cube(np.array([point, point + margin / 100])))
    per_normal = margin / 100 / (normals[1] - normals[0])
    precision = peak.curvature * np.outer(per_normal, per_normal) + np.eye(len(point))
    return _proposal(normals[0], np.linalg.inv(precision))


def _with_tails(proposals: list[multivariate_t]) -> list[multivariate_t]:
    """One more proposal, wide enough for the tails that the widths depend on."""
    last = proposals[-1]
    return [*proposals, _proposal(last.loc, _WIDER * last.shape)]


def _draw(proposals: list[multivariate_t], count: int, rng: np.random.Generator) -> Array:
    """`count` Sobol' points from each."""
    parts = []
    for t in proposals:
        uniform = cell_centres(qmc.Sobol(t.dim + 1, rng=rng).random(count))
        stretch = np.sqrt(_DOF / chi2.ppf(uniform[:, -1:], _DOF))
        parts.append(
            t.loc + stretch * ndtri(uniform[:, :-1]) @ np.linalg.cholesky(t.shape).T
        )
    return np.vstack(parts)


def _adapted(normals: Array, log_weights: Array) -> multivariate_t:
    """The t with a posterior's moments. Too uneven weights are flattened first."""
    for power in 0.5 ** np.arange(60):
        weights = softmax(power * log_weights)
        # A covariance needs a few effective points for each parameter.
        if weights @ weights < 1 / (20 + 4 * normals.shape[1]):
            break
    mean = weights @ normals
    shape = (weights * (normals - mean).T) @ (normals - mean)
    shape += np.diag(1e-9 * shape.diagonal() + 1e-24)
    return _proposal(mean, shape)


def _error(guess: Array, truth: Array, n_params: int) -> float:
    """The larger rms error of the two forms' log L, where their posteriors are."""
    errors = []
    for guessed, true in zip(guess, truth, strict=True):
        # A Gaussian posterior lies χ² / 2 below its peak: 99.7% of it within this.
        near = true > true.max() - 4 - n_params
        if near.sum() < 3 or np.isinf(guessed[near]).any():
            return np.inf
        errors.append(np.sqrt(np.mean((guessed[near] - true[near]) ** 2)))
    return float(max(errors))
