"""The best fit of a run, and whether it describes the data."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear, minimize
from scipy.stats import qmc

from qg_likelihood.arrays import Array
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.likelihood import XiLikelihood
from qg_likelihood.transform import masked_y

BAND_LEVELS = (0.02275, 0.15866, 0.84134, 0.97725)  # the edges of 95.4% and 68.3%


@dataclass(frozen=True)
class Fit:
    """A best fit, compared with measurements simulated at it.

    Residuals are those of (log ξ0, y_1, y_2, ..), each in units of its scatter. The bands
    have a row for each of `BAND_LEVELS`.
    """

    point: Array
    at_edge: list[str]
    chi2: float
    dof: int
    p_value: float
    simulations: int
    xi: Array
    xi_bands: Array
    residuals: Array
    residual_bands: Array


def best_fit(run: Run, like: XiLikelihood, rng: np.random.Generator) -> Array:
    """The maximum of the posterior: the best of a scan of the prior, polished."""

    def minus_log_posterior(unit_points: Array) -> Array:
        log_prior, _, powers = run.evaluate(low + np.atleast_2d(unit_points) * (high - low))
        return -(log_prior + like(mode_powers=powers))

    low, high = run.bounds().T
    scan = run.from_unit_cube(qmc.Sobol(len(low), rng=rng).random(256) + 0.5**31)
    scan = ((scan - low) / (high - low)).clip(0, 1)
    values = minus_log_posterior(scan)
    if not np.isfinite(values).any():
        raise InputError(
            f"{run.source}: the posterior is zero at all {len(scan)} points tried. Check "
            f"the theory, and narrow the prior."
        )
    unit = scan[np.argmin(values)]
    for size in 0.05, 0.01:  # a second start reopens a simplex that has collapsed
        steps = np.diag(np.where(unit < 0.5, size, -size))
        unit = minimize(
            lambda x: minus_log_posterior(x)[0],
            unit,
            method="Nelder-Mead",
            # A parameter with an unbounded prior may leave its usual range.
            bounds=(run.bounds(hard=True) - low[:, None]) / (high - low)[:, None],
            options={
                "initial_simplex": [unit, *(unit + steps)],
                "xatol": 1e-5,
                "fatol": 1e-4,
                "maxfev": 1000 * len(unit),
            },
        ).x
    return low + unit * (high - low)


def check_fit(run: Run, data: Array, point: Array, rng: np.random.Generator) -> Fit:
    """Compare the data with measurements simulated at the best fit.

    The statistic is the χ² of (log ξ0, y) that is left after fitting the parameters
    again, to first order and within their ranges. The p-value is its rank among the
    simulations, each refitted in the same way, so it does not assume a χ² distribution.
    """
    n = min(run.field.n_lags, run.field.free_lags)
    count = max(4000, 20 * n)
    powers = run.evaluate(point[None])[2][0]
    xi = run.field.simulate(np.broadcast_to(powers, (2 * count, len(powers))), rng)
    # One half gives the covariance; the other half is as new to it as the data are.
    training, simulated = np.split(_unbounded(run, xi[:, :n], point), 2)
    observed = _unbounded(run, data[None, :n], point)
    mean, sigma = training.mean(axis=0), training.std(axis=0)
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(training.T))))

    low, high = run.bounds().T
    tangents = whitener @ _tangents(run, point, high - low, n)
    dof = n - int(np.linalg.matrix_rank(tangents, rtol=1e-5))
    if dof < 1:
        raise InputError(
            f"{run.source}: {len(point)} parameters can fit any {n} lags, so there is "
            f"nothing to check. Raise n_lags."
        )
    room = (np.array([low, high]) - point) / (high - low)
    room = np.array([np.minimum(room[0], 0), np.maximum(room[1], 0)])
    chi2 = _refitted((np.vstack([observed, simulated]) - mean) @ whitener.T, tangents, room)
    at_edge = np.abs(room).min(axis=0) < 1e-3
    return Fit(
        point=point,
        at_edge=[name for name, edge in zip(run.names, at_edge, strict=True) if edge],
        chi2=float(chi2[0]),
        dof=dof,
        p_value=float(np.mean(chi2 >= chi2[0])),
        simulations=count,
        xi=run.field.expected_xi(powers),
        xi_bands=np.quantile(xi, BAND_LEVELS, axis=0),
        residuals=(observed[0] - mean) / sigma,
        residual_bands=np.quantile((simulated - mean) / sigma, BAND_LEVELS, axis=0),
    )


def _unbounded(run: Run, xi: Array, point: Array) -> Array:
    """(log ξ0, y_1, y_2, ..) for each row."""
    y, inside = masked_y(xi)
    if not inside.all():
        raise InputError(
            f"{run.source}: at the best fit, {run.describe(point)}, the spectrum is too "
            f"steep for float64 at {xi.shape[1]} lags. Lower n_lags."
        )
    return np.column_stack([np.log(xi[:, 0]), y])


def _tangents(run: Run, point: Array, span: Array, n_lags: int) -> Array:
    """How (log ξ0, y) of the theory moves with each parameter, per `span` of it."""
    step = 1e-5
    shifts = np.diag(step * span)
    log_prior, _, powers = run.evaluate(np.vstack([point, point + shifts, point - shifts]))
    allowed = log_prior > -np.inf
    powers[~allowed] = powers[0]  # at an edge of the prior, the difference is one-sided
    v = _unbounded(run, run.field.expected_xi(powers)[:, :n_lags], point)
    up, down = np.split(v[1:], 2)
    sides = np.sum(np.split(allowed[1:], 2), axis=0)
    return (up - down).T / (step * np.maximum(sides, 1))


def _refitted(residuals: Array, tangents: Array, room: Array) -> Array:
    """The least |r - tangents δ|² for each row r, with δ between the rows of `room`."""
    shifts = residuals @ np.linalg.pinv(tangents, rtol=1e-5).T
    for row in np.flatnonzero(((shifts < room[0]) | (shifts > room[1])).any(axis=1)):
        shifts[row] = lsq_linear(tangents, residuals[row], tuple(room), method="bvls").x
    return np.sum((residuals - shifts @ tangents.T) ** 2, axis=1)
