"""The maximum of a run's posterior, found with few calls to the theory.

Each Gauss-Newton step takes the theory as linear in the form's smooth coordinates, which
costs one call for each parameter. The likelihood is cheap, and is taken as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize
from scipy.stats import qmc

from qg_likelihood._support.arrays import Array
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.maths.gamma_draws import cell_centres

_STEP = 0.01  # of the differences, in σ: long enough for a theory with numerical noise
_SETTLED = 1e-4  # a gain in log posterior that is not worth another step
# The scan takes so many points at a time, until one has a posterior above zero.
_SCAN, _LONGEST_SCAN = 32, 256
# If the last Newton step promised this gain in log posterior, and did not get it, the peak
# may be 0.3σ away. A search without derivatives then finishes the job.
_UNFINISHED = 0.05
# Newton's method takes a handful of steps, so this many mean that it has stalled.
_MOST_STEPS = 60


class Peak(NamedTuple):
    """A point, and the curvature of minus the log posterior there."""

    point: Array
    curvature: Array


class _Trial(NamedTuple):
    point: Array
    value: float
    vector: Array


#: From points, to their log posteriors and their theory vectors.
_Posterior = Callable[[Array], tuple[Array, Array]]


def best_fit(run: Run, data: Array, rng: np.random.Generator) -> Peak:
    """Climb from the best of a short scan of the prior."""
    if not run.names:
        if run.evaluate(np.empty((1, 0)))[0][0] == -np.inf:
            raise InputError(f"{run.source}: the theory rejects its values; change them.")
        return Peak(np.empty(0), np.empty((0, 0)))
    log_l = run.form.given(data)

    def log_posterior(points: Array) -> tuple[Array, Array]:
        log_prior, _, theories = run.evaluate(points)
        vectors = theories.for_form(run.form)
        return log_prior + log_l(vectors), vectors

    best = _scan(run, log_posterior, rng)
    point = best.point
    unit = run.to_unit_cube(point[None])
    # Until σ is known, a difference spans a thousandth of the prior, towards its middle.
    steps = np.abs(run.from_unit_cube(unit + 1e-3 * np.sign(0.5 - unit + 1e-9))[0] - point)
    for _ in range(_MOST_STEPS):
        limits = room_to_move(run, point := best.point)
        steps = np.minimum(steps, np.abs(limits).max(axis=0) / 8).clip(1e-300)
        gradient, curvature = _local_model(run, log_l, point, best.vector, steps, limits)
        peak = Peak(point, curvature / np.outer(steps, steps))
        move = _newton_move(gradient, curvature, limits / steps)
        promised = gradient @ move - move @ curvature @ move / 2
        in_sigmas, start = np.sqrt(curvature.diagonal()), best
        best = _line_search(log_posterior, start, move * steps, float(gradient @ move))
        steps = steps * (_STEP / in_sigmas).clip(1e-3, 30)
        if best.value - start.value < _SETTLED and in_sigmas.max() < 10 * _STEP:
            break
    point = best.point
    walls = (np.abs(limits) < 10 * steps) & (np.abs(run.support() - point) > 20 * steps)
    # Newton's steps may stall on a slanted wall of an external prior.
    if promised > _UNFINISHED or walls.sum() > 1:
        point = _polished(run, lambda points: log_posterior(points)[0], point)
    return peak._replace(point=point)


def _scan(
    run: Run,
    log_posterior: _Posterior,
    rng: np.random.Generator,
) -> _Trial:
    sobol = qmc.Sobol(len(run.names), rng=rng)
    while sobol.num_generated < _LONGEST_SCAN:
        points = run.from_unit_cube(cell_centres(sobol.random(_SCAN)))
        values, vectors = log_posterior(points)
        if values[best := np.argmax(values)] > -np.inf:
            return _Trial(points[best], values[best], vectors[best])
    raise InputError(
        f"{run.source}: the posterior is zero at all {_LONGEST_SCAN} points tried. Check "
        f"the theory, and narrow the prior."
    )


def _line_search(
    log_posterior: _Posterior, start: _Trial, move: Array, slope: float
) -> _Trial:
    """The best point found along `move`, on which the log posterior starts with `slope`."""
    best, length = start, 1 - 1e-12
    for _ in range(12):
        point = start.point + length * move
        (value,), (vector,) = log_posterior(point[None])
        if value > best.value:
            best = _Trial(point, value, vector)
        shortfall = slope * length - (value - start.value)
        top = slope * length / (2 * shortfall) if shortfall > 0 else 1.0  # of the parabola
        if (top > 0.8 and best is not start) or slope * length < _SETTLED / 10:
            break
        length *= min(max(top, 0.2), 0.8) if value > -np.inf else 0.7
    return best


def _local_model(
    run: Run,
    log_l: Callable[[Array], Array],
    point: Array,
    vector: Array,
    steps: Array,
    limits: Array,
) -> tuple[Array, Array]:
    """The gradient of the log posterior, and a positive curvature, in units of `steps`."""
    signs = np.where(limits[1] > -limits[0], 1.0, -1.0)  # away from the nearer edge
    log_prior, _, moved = run.evaluate(point + np.diag(signs * steps))
    centre = run.form.smooth(vector)
    slopes = signs[:, None] * (run.form.smooth(moved.for_form(run.form)) - centre)
    slopes[log_prior == -np.inf] = 0.0
    of_data = differences(
        lambda moves: log_l(run.form.unsmooth(centre + moves @ slopes)),
        len(point),
    )
    of_prior = differences(lambda moves: run.log_prior(point + moves * steps), len(point))
    gradient, curvature = (a + b for a, b in zip(of_data, of_prior, strict=True))
    values, vectors = np.linalg.eigh(curvature)
    values = np.abs(values).clip(1e-12 + 1e-10 * np.abs(values).max())
    return gradient, (vectors * values) @ vectors.T


def _newton_move(gradient: Array, curvature: Array, limits: Array) -> Array:
    """The δ within the limits that maximises g·δ - δᵀ H δ / 2, for a curvature H."""
    root = np.linalg.cholesky(curvature)
    bounds = limits[0], np.maximum(limits[1], limits[0] + 1e-300)
    return lsq_linear(root.T, np.linalg.solve(root, gradient), bounds, method="bvls").x


def _polished(run: Run, log_posterior: Callable[[Array], Array], point: Array) -> Array:
    """Nelder and Mead's search, in each prior's cumulative probability."""
    unit, best = run.to_unit_cube(point[None])[0].clip(1e-15, 1 - 1e-15), np.inf
    for _ in range(20):  # each new start reopens a simplex that may have collapsed
        point = run.from_unit_cube(unit[None])[0]
        down, up = run.to_unit_cube(point + room_to_move(run, point)) - unit
        steps = np.diag(np.where(up > -down, up, down).clip(-0.05, 0.05))  # inwards
        found = minimize(
            lambda x: -log_posterior(run.from_unit_cube(x[None]))[0],
            unit,
            method="Nelder-Mead",
            bounds=[(1e-15, 1 - 1e-15)] * len(unit),
            options={"initial_simplex": [unit, *(unit + steps)], "xatol": 1, "fatol": 1e-4},
        )
        unit, best, gain = found.x, found.fun, best - found.fun
        if gain < 1e-3:
            break
    return run.from_unit_cube(unit[None])[0]


def room_to_move(run: Run, point: Array) -> Array:
    """How far each parameter can move down (first row) and up before the prior is zero."""
    shifts = np.where(
        np.isinf(run.support()),
        2 * (run.bounds() - run.bounds().mean(axis=0)),
        run.support() - point,
    )
    shifts = np.array([np.minimum(shifts[0], 0), np.maximum(shifts[1], 0)])
    for side in shifts:
        inside, outside = np.zeros_like(side), side.copy()
        walled = run.log_prior(point + np.diag(side * (1 - 1e-12))) == -np.inf
        if not walled.any():
            continue
        for _ in range(50):  # bisect to an external prior's end
            middle = (inside + outside) / 2
            allowed = run.log_prior(point + np.diag(middle)) > -np.inf
            inside = np.where(allowed, middle, inside)
            outside = np.where(allowed, outside, middle)
        side[walled] = inside[walled]
    return shifts


def prior_as_measurements(run: Run, point: Array, steps: Array) -> tuple[Array, Array]:
    """The prior as extra measurements: R and u with log p ≈ -|u - R δ|² / 2 + a constant.

    δ is the move from `point` in units of `steps`, which also serve for the differences.
    There is a row for each direction in which the prior falls off like a Gaussian.
    """
    gradient, curvature = differences(
        lambda moves: run.log_prior(point + moves * steps), len(point)
    )
    values, vectors = np.linalg.eigh(curvature)
    counts = values > 1e-9
    root, directions = np.sqrt(values[counts]), vectors.T[counts]
    return root[:, None] * directions, directions @ gradient / root


def differences(function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The gradient and minus the Hessian at zero, by unit steps. It takes rows of moves.

        g_i = [f(e_i) - f(-e_i)] / 2,    H_ii = f(e_i) + f(-e_i) - 2 f(0),
        H_ij = [f(e_i + e_j) + f(-e_i - e_j) - 2 f(0) - H_ii - H_jj] / 2.

    Along an axis where it soon falls to -inf, the gradient is one-sided and the Hessian 0.
    """
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    both = axes[i] + axes[j]
    values = function(np.vstack([np.zeros(size), axes, -axes, both, -both]))
    with np.errstate(invalid="ignore"):
        up, down, rest = np.split(values[1:] - values[0], [size, 2 * size])
        along = up + down
        across = (np.sum(np.split(rest, 2), axis=0) - along[i] - along[j]) / 2
    sides = np.isfinite([up, down])
    gradient = np.where(sides, [up, -down], 0.0).sum(axis=0) / sides.sum(axis=0).clip(1)
    hessian = np.diag(along)
    hessian[i, j] = hessian[j, i] = across
    return gradient, np.where(np.isfinite(hessian), -hessian, 0.0)
