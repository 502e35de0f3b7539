"""The best fit of a run, and whether it describes the data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear, minimize
from scipy.stats import qmc

from qg_likelihood.arrays import Array
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.forms.quasi_gaussian import QuasiGaussian
from qg_likelihood.likelihood import XiLikelihood
from qg_likelihood.sampling import cell_centres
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
    theory: Array
    xi: Array
    xi_bands: Array
    residuals: Array
    residual_bands: Array


def best_fit(run: Run, like: XiLikelihood, rng: np.random.Generator) -> Array:
    """The maximum of the posterior: the best of a scan of the prior, polished.

    The search is in each prior's cumulative probability, which has no units.
    """

    def minus_log_posterior(unit_points: Array) -> Array:
        log_prior, _, theories = run.evaluate(
            run.from_unit_cube(np.atleast_2d(unit_points))
        )
        theories = theories[0] if len(theories) == 1 else theories  # one is faster alone
        return -(
            log_prior
            + (like(mode_powers=theories) if run.theory.has_powers else like(theories))
        )

    scan = cell_centres(qmc.Sobol(len(run.names), rng=rng).random(256))
    values = minus_log_posterior(scan)
    if not np.isfinite(values).any():
        raise InputError(
            f"{run.source}: the posterior is zero at all {len(scan)} points tried. Check "
            f"the theory, and narrow the prior."
        )
    unit, best = scan[np.argmin(values)], values.min()
    for _ in range(20):  # each new start reopens a simplex that may have collapsed
        steps = np.diag(np.where(unit < 0.5, 0.05, -0.05))
        found = minimize(
            lambda x: minus_log_posterior(x)[0],
            unit,
            method="Nelder-Mead",
            bounds=[(1e-15, 1 - 1e-15)] * len(unit),
            options={"initial_simplex": [unit, *(unit + steps)], "xatol": 1, "fatol": 1e-5},
        )
        unit, best, gain = found.x, found.fun, best - found.fun
        if gain < 1e-2:
            break
    return run.from_unit_cube(unit[None])[0]


def check_fit(run: Run, data: Array, point: Array, rng: np.random.Generator) -> Fit:
    """Compare the data with measurements simulated at the best fit.

    The statistic is the χ² of (log ξ0, y) that is left after fitting the parameters
    again, to first order and within their ranges. The p-value is its rank among the
    simulations, each refitted in the same way, so it does not assume a χ² distribution.
    """
    n = run.field.independent_lags
    count = max(4000, 20 * n)
    theory = run.evaluate(point[None])[2][0]
    xi = _simulate(run, point, theory, 2 * count, rng)
    # One half gives the covariance; the other half is as new to it as the data are.
    training, simulated = np.split(_unbounded(run, xi[:, :n], point), 2)
    observed = _unbounded(run, data[None, :n], point)
    mean, sigma = training.mean(axis=0), training.std(axis=0)
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(training.T))))

    low, high = run.bounds()
    tangents = whitener @ _tangents(run, point, high - low, n)
    # From here on, each parameter is in units of its error with the others held fixed.
    per_sigma = np.linalg.norm(tangents, axis=0)
    felt = per_sigma > 0
    tangents = tangents[:, felt] / per_sigma[felt]
    room = np.array([np.minimum(low - point, 0), np.maximum(high - point, 0)])
    room = room[:, felt] * per_sigma[felt]
    dof = n - int(np.linalg.matrix_rank(tangents, rtol=1e-5))
    if dof < 1:
        raise InputError(
            f"{run.source}: {len(point)} parameters can fit any {n} lags, so there is "
            f"nothing to check. Raise n_lags."
        )
    chi2 = _refitted((np.vstack([observed, simulated]) - mean) @ whitener.T, tangents, room)
    at_edge = np.abs(room).min(axis=0) < 1e-3 * np.minimum(np.ptp(room, axis=0), 1)
    return Fit(
        point=point,
        at_edge=np.array(run.names)[felt][at_edge].tolist(),
        chi2=float(chi2[0]),
        dof=dof,
        p_value=float(np.mean(chi2 >= chi2[0])),
        simulations=count,
        theory=theory,
        xi=run.theory.xi(theory),
        xi_bands=np.quantile(xi, BAND_LEVELS, axis=0),
        residuals=(observed[0] - mean) / sigma,
        residual_bands=np.quantile((simulated - mean) / sigma, BAND_LEVELS, axis=0),
    )


def _simulate(
    run: Run, point: Array, theory: Array, count: int, rng: np.random.Generator
) -> Array:
    """Measurements at one point. Without a simulator, the bundle's fit stands in."""
    if run.theory.can_simulate:
        points, theories = (np.broadcast_to(v, (count, len(v))) for v in (point, theory))
        return run.simulate(points, theories, rng)
    settings = replace(run.settings, y_covariance="conditional")
    return QuasiGaussian(run.bundle, run.field.n_lags, settings).draw(theory, count, rng)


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
    """The derivatives of the theory's (log ξ0, y), with a column for each parameter."""
    steps = 1e-5 * span
    for _attempt in range(30):
        shifts = np.diag(steps)
        points = np.vstack([point, point + shifts, point - shifts])
        log_prior, _, theories = run.evaluate(points)
        allowed = log_prior > -np.inf
        theories[~allowed] = theories[0]  # a one-sided difference at an edge of the prior
        v = _unbounded(run, run.theory.xi(theories)[:, :n_lags], point)
        up, down = np.split(v[1:], 2)
        too_long = np.abs(up - down).max(axis=1) > 1e-4  # as under a very wide prior
        if not too_long.any():
            break
        steps = np.where(too_long, steps / 10, steps)
    sides = np.sum(np.split(allowed[1:], 2), axis=0)
    return (up - down).T / (steps * np.maximum(sides, 1))


def _refitted(residuals: Array, tangents: Array, room: Array) -> Array:
    """The least |r - tangents δ|² for each row r, with δ between the rows of `room`."""
    shifts = residuals @ np.linalg.pinv(tangents, rtol=1e-5).T
    for row in np.flatnonzero(((shifts < room[0]) | (shifts > room[1])).any(axis=1)):
        shifts[row] = lsq_linear(tangents, residuals[row], tuple(room), method="bvls").x
    return np.sum((residuals - shifts @ tangents.T) ** 2, axis=1)
