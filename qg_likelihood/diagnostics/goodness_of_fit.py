"""Whether a run's best fit describes the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.linalg import orth
from scipy.optimize import lsq_linear

from qg_likelihood._support.arrays import Array, in_row_blocks
from qg_likelihood.bundle import SurveyBundle
from qg_likelihood.diagnostics.best_fit import Peak, prior_as_measurements, room_to_move
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.theory import Theories
from qg_likelihood.errors import BoundsError, InputError
from qg_likelihood.forms import stand_in
from qg_likelihood.readers.surveys.plausibility import far_below

BAND_LEVELS = (0.02275, 0.15866, 0.84134, 0.97725)  # the edges of 95.4% and 68.3%
#: A right model is rejected in this share of all fits.
_LOWEST_P = 0.01
#: So many simulations give a p-value of 0.01 to a sixth of itself ...
_SIMULATIONS = 4000
#: ... and so many for each entry give a covariance that inflates χ² by about 5%.
_PER_ENTRY = 20
#: Of the differences, in σ: long enough for a theory with numerical noise.
_STEP = 0.01
#: A direction this much weaker than the strongest is that noise, and fits nothing.
_DEGENERATE = 1e-4


@dataclass(frozen=True)
class Fit:
    """A best fit, compared with measurements simulated at it.

    Residuals are those of `Field.unbounded`, each in units of its scatter. The bands
    have a row for each of `BAND_LEVELS`.
    """

    point: Array
    at_edge: list[str]
    chi2: float
    dof: int
    p_value: float
    simulations: int
    far_below_errors: bool
    theory: Theories
    xi_bands: Array
    residuals: Array
    residual_bands: Array

    @property
    def rejected(self) -> bool:
        """Whether the data are too far from the model, or too small for its errors."""
        return self.p_value < _LOWEST_P or self.far_below_errors


def check_fit(run: Run, data: Array, peak: Peak, rng: np.random.Generator) -> Fit:
    """Compare the data with measurements simulated at the best fit.

    The statistic is the χ² of the unbounded ξ that is left after fitting the parameters
    again, to first order and under their prior:

        χ² = min_δ |r - T δ|².

    r is the residual of `Field.unbounded`, whitened by the simulations' covariance, and T
    holds its derivatives by the parameters. The p-value is the rank of χ² among the
    simulations, each refitted in the same way, so it does not assume a χ² distribution.

    If the simulations have the covariance of N mocks, the data do not. With k entries left
    by the fit, their χ² is Hotelling's T², which is a simulation's times
    (N - 1) / χ²_(N-k). So each simulation gets a draw of that factor.
    """
    n, point = run.field.n_free, peak.point
    count = max(_SIMULATIONS, _PER_ENTRY * n)
    theory = run.evaluate(point[None], with_powers=True)[2][0]
    xi = _simulate(run, point, theory, 2 * count, rng)
    # One half gives the covariance; the other half is as new to it as the data are.
    training, simulated = np.split(_unbounded(run, xi, point), 2)
    observed = _unbounded(run, data[None], point)
    mean, sigma = training.mean(axis=0), training.std(axis=0)
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(training.T))))

    if n > count / 100:  # a sample's covariance would inflate χ² by over 1%
        # Hartlap's factor, as in `whitened_density`.
        whitener *= np.sqrt(1 - (n + 1) / (count - 1))

    tangents, offsets, limits, at_edge = _linear_model(run, peak, whitener)
    directions = orth(tangents, rcond=_DEGENERATE) if run.names else tangents
    dof = len(tangents) - directions.shape[1]
    if dof < 1:
        raise InputError(
            f"{run.source}: {len(point)} parameters can fit any {n} {run.field.entries}, "
            f"so there is nothing to check. Raise n_lags, or cut less."
        )
    # A prior counts as a measurement, whose value is drawn anew in each simulation.
    of_prior = np.vstack([offsets, rng.standard_normal((count, len(offsets)))])
    of_data = (np.vstack([observed, simulated]) - mean) @ whitener.T
    if (mocks := _mocks_behind(run, theory)) < np.inf:
        left = n - np.sum(directions[:n] ** 2)
        of_data[1:] *= np.sqrt((mocks - 1) / rng.chisquare(mocks - left, (count, 1)))
    free = np.ptp(limits, axis=0) > 0
    residuals = np.hstack([of_data, of_prior])
    chi2 = _refitted(run, residuals, tangents[:, free], limits[:, free])
    return Fit(
        point=point,
        at_edge=at_edge,
        chi2=float(chi2[0]),
        dof=dof,
        p_value=float(np.mean(chi2 >= chi2[0])),
        simulations=count,
        far_below_errors=far_below(data, xi.std(axis=0)),
        theory=theory,
        xi_bands=np.quantile(xi, BAND_LEVELS, axis=0),
        residuals=(observed[0] - mean) / sigma,
        residual_bands=np.quantile((simulated - mean) / sigma, BAND_LEVELS, axis=0),
    )


def _linear_model(
    run: Run, peak: Peak, whitener: np.ndarray
) -> tuple[Array, Array, Array, list[str]]:
    """T with the prior's rows, the prior's r, the limits of δ, and who is at one of them.

    Each parameter is in units of its error with the others held fixed.
    """
    if not run.names:
        return whitener[:, :0], np.empty(0), np.empty((2, 0)), []
    limits = room_to_move(run, peak.point)
    slopes = derivatives(
        run, peak, limits, lambda found: _unbounded(run, found.xi, peak.point)
    )
    tangents = whitener @ slopes.T
    per_sigma = np.linalg.norm(tangents, axis=0)
    constrained = per_sigma > 0
    per_sigma[~constrained] = 1 / np.ptp(run.bounds(), axis=0)[~constrained]
    limits *= per_sigma
    step = _STEP * np.minimum(np.ptp(limits, axis=0), 1)
    rows, offsets = prior_as_measurements(run, peak.point, step / per_sigma)
    rows /= np.maximum(step, 1e-300)
    at_edge = compress(run.names, constrained & (np.abs(limits).min(axis=0) <= 0.1 * step))
    return np.vstack([tangents / per_sigma, rows]), offsets, limits, list(at_edge)


def _mocks_behind(run: Run, theory: Theories) -> float:
    """From how many mocks the scatter of `_simulate` is known. Infinite if it is exact."""
    by_field = theory.has_powers and not isinstance(run.bundle, SurveyBundle)
    return np.inf if run.theory.has_simulator or by_field else run.bundle.sample_size


def _simulate(
    run: Run, point: Array, theory: Theories, count: int, rng: np.random.Generator
) -> Array:
    """Measurements at one point. Without a simulator, the bundle's fit stands in."""
    if run.theory.has_simulator:
        return run.simulate_by_theory(np.tile(point, (count, 1)), rng)
    if not theory.has_powers:
        plain = replace(run.settings, covariance_correction="none")
        return stand_in(run.bundle, run.field, plain).draw(theory.xi, count, rng)

    shortcut = run.bundle.shortcut(run.field, theory.mode_powers[None])

    def simulate(powers: Array) -> Array:
        if shortcut:
            xi = shortcut(powers, rng)
        else:
            xi = run.bundle.simulate_trials(run.field, powers, rng)[0]
        run.done["simulations"] += len(xi)
        return xi

    powers = np.broadcast_to(theory.mode_powers, (count, len(theory.mode_powers)))
    return in_row_blocks(simulate, powers, rows=2**24 // powers.shape[1])


def _unbounded(run: Run, xi: Array, point: Array) -> Array:
    """`Field.unbounded` for each row."""
    try:
        return run.field.unbounded(xi)
    except BoundsError:
        raise InputError(
            f"{run.source}: at the best fit, {run.describe(point)}, the spectrum is too "
            f"steep for float64 at {xi.shape[1]} lags. Lower n_lags."
        ) from None


def derivatives(
    run: Run, peak: Peak, limits: Array, quantity: Callable[[Theories], Array]
) -> Array:
    """Those of a quantity of the theory, with a row for each parameter."""
    steps = _STEP * np.minimum(peak.curvature.diagonal() ** -0.5, np.ptp(limits, axis=0))
    points = peak.point + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
    log_prior, _, theories = run.evaluate(points, with_powers=True)
    allowed = log_prior > -np.inf
    # At an edge of the prior, the difference is one-sided.
    up, down = np.split(quantity(theories[np.where(allowed, range(len(points)), 0)])[1:], 2)
    lengths = steps * np.sum(np.split(allowed[1:], 2), axis=0)
    return (up - down) / np.where(lengths > 0, lengths, 1.0)[:, None]


def _refitted(run: Run, residuals: Array, tangents: Array, limits: Array) -> Array:
    """The least |r - tangents δ|² for each row r, with δ between the rows of `limits`."""
    shifts = residuals @ np.linalg.pinv(tangents, rtol=_DEGENERATE).T
    q, triangle = np.linalg.qr(tangents)  # the rest of r is the same for every δ
    for row in np.flatnonzero(((shifts < limits[0]) | (shifts > limits[1])).any(axis=1)):
        target = residuals[row] @ q
        shifts[row] = lsq_linear(triangle, target, tuple(limits), method="bvls").x
        run.done["refits"] += 1
    return np.sum((residuals - shifts @ tangents.T) ** 2, axis=1)
