"""Calibrate a field of even lags: at its fiducial, and then over a range of theories.

For a range, measurements are simulated at many theories, and `maths.range_fit` finds how
their scatter depends on the theory.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.bundle import Bundle, FiducialBundle, RangeBundle
from qg_likelihood.bundle.recipe import RangeRecipe, SpectrumRecipe
from qg_likelihood.calibration.exact import calibrate_exactly
from qg_likelihood.calibration.job import Job
from qg_likelihood.calibration.simulated import (
    calibrate_by_simulation,
    share_out,
    simulate_rows,
)
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields.periodic import PeriodicField
from qg_likelihood.maths.gamma_draws import cell_centres
from qg_likelihood.maths.range_density import RangeDensity
from qg_likelihood.maths.range_fit import Quality, Suite, best_fit
from qg_likelihood.model import XiModel
from qg_likelihood.transform import first_bad_lags, masked_z

#: How many distinct theories are simulated: a power of two, as Sobol' points like, and
#: eight for each term of the most flexible fit.
N_THEORIES = 1024
#: The simulations that they share at most. Such a fit's noise is then about 1% in variance.
MOST_SIMULATIONS = 40_000
# The theories that a bundle keeps, to tell whether another is in its range.
_KEPT_THEORIES = 512
# The last of n lags has about n coefficients. With N = 20 n simulations, `range_fit.fit`
# already widens its variance by 16% for their noise.
_FEWEST_PER_LAG = 20
_FEWEST = 200  # at any number of lags: each quarter of them measures a σ to 10%
# The user is told of a misfit that widens the variance by this, and so σ by 10%.
_POOR_FIT = 1.2
# Points stay this far inside (0, 1), which is 4σ for a normal prior.
_MARGIN = 3e-5


def calibrate_lags(block: dict[str, Any], job: Job) -> Bundle:
    """The bundle that a calibration input describes."""
    recipe = SpectrumRecipe.from_options(block)
    powers, given = recipe.mode_powers(), block.get("range")
    bounds = None if given is None else read_bounds(given, recipe)
    fiducial = calibrate_fiducial(recipe, powers, job)
    return over_bounds(fiducial, recipe, bounds, job) if bounds else fiducial


def calibrate_fiducial(recipe: SpectrumRecipe, powers: Array, job: Job) -> FiducialBundle:
    """The scatter at the fiducial's `powers`: from independent modes if there are any."""
    if isinstance(recipe.field, PeriodicField):
        return calibrate_exactly(recipe, recipe.field, powers, job)
    return calibrate_by_simulation(recipe, powers, job)


def fewest_simulations(n_lags: int) -> int:
    """Below this size, a suite cannot tell how the scatter changes."""
    return max(_FEWEST, _FEWEST_PER_LAG * n_lags)


def check_size(count: int, n_lags: int) -> None:
    """Refuse too small a suite."""
    if count < (fewest := fewest_simulations(n_lags)):
        lags = count // _FEWEST_PER_LAG
        fewer = f", or use {lags} lags" if count >= fewest_simulations(2) else ""
        raise InputError(
            f"{count} simulations are too few for a range at {n_lags} lags. Use at least "
            f"{fewest}, and better {5 * fewest}{fewer}."
        )


def towards_edges(uniform: Array) -> Array:
    """(1 - cos πu) / 2, which crowds uniform points u towards 0 and 1.

    That is the density of Chebyshev's nodes. A polynomial fit is otherwise worst at the
    ends.
    """
    return (0.5 - 0.5 * np.cos(np.pi * uniform)).clip(_MARGIN, 1 - _MARGIN)


def read_bounds(block: Any, recipe: SpectrumRecipe) -> dict[str, tuple[float, float]]:
    """The option ``range``, checked."""
    given, bounds = options.mapping(block, "range", "{A: [0.3, 3.0]}"), {}
    for name, ends in given.items():
        ends = options.sequence(ends, f"range: {name}", "[0.3, 3.0]")
        values = [options.real(end, f"range: {name}") for end in ends]
        if len(values) != 2 or values[0] >= values[1]:
            raise InputError(f"range: {name} must be a lower and a higher end, not {ends}.")
        with naming("range"):
            recipe.mode_powers(**{str(name): sum(values) / 2})
        bounds[str(name)] = values[0], values[1]
    if not bounds:
        raise InputError("range is empty; list a parameter, as in {A: [0.3, 3.0]}.")
    return bounds


def over_bounds(
    fiducial: FiducialBundle,
    recipe: SpectrumRecipe,
    bounds: Mapping[str, Sequence[float]],
    job: Job,
) -> RangeBundle:
    """Simulate the recipe's spectrum across a box: evenly in log where it is positive."""
    from scipy.stats import qmc  # slow to import

    field, count = recipe.field.spectral(), simulations_for(recipe.realisations)
    check_size(count, field.n_free)
    unit = cell_centres(qmc.Sobol(len(bounds), rng=recipe.seed).random(N_THEORIES))
    params: dict[str, Any] = dict(recipe.fiducial)
    for (name, (low, high)), u in zip(bounds.items(), towards_edges(unit).T, strict=True):
        params[name] = low * (high / low) ** u if low > 0 else low + (high - low) * u
    with naming("range"):
        powers = XiModel(field, recipe.spectrum).mode_powers(**params)[:count]
    xi = simulate_rows(field, powers, count, [recipe.seed, 1], job)
    which = share_out(count, len(powers))
    suite = as_suite(field.expected_xi(powers), which, xi, field.n_free)
    origin = f"of {len(powers)} spectra across the range"
    return with_range(fiducial, suite, best_fit(suite), bounds, origin)


def simulations_for(realisations: int) -> int:
    """How many simulations a range gets, beside so many at its fiducial."""
    return min(realisations, MOST_SIMULATIONS)


def as_suite(theories: Array, which: Indices, xi: Array, n_lags: int) -> Suite:
    """Simulated ξ and the distinct theories that they came from, as z."""
    both = np.vstack([theories[:, :n_lags], xi[:, :n_lags]])
    z, inside = masked_z(both)
    if not inside.all():  # leaving those out would bias the rest
        lags = first_bad_lags(both).min()
        fewer = f", or lower n_lags to {lags - 1} or less" if lags > 2 else ""
        raise InputError(
            f"{np.sum(~inside)} simulations or theories of the range are outside the "
            f"bounds of a correlation function: the spectrum is zero there, or too steep "
            f"for float64. Narrow the range{fewer}."
        )
    suite = Suite(z[: len(theories)], which, z[len(theories) :])
    if np.ptp(suite.theories, axis=0).max() < 1e-9:
        raise InputError("the theory's xi is the same all over the range; widen it.")
    return suite


def with_range(
    fiducial: FiducialBundle,
    suite: Suite,
    fitted: tuple[RangeDensity, Quality],
    bounds: Mapping[str, Sequence[float]],
    origin: str,
) -> RangeBundle:
    """The bundle that holds a fit beside its fiducial."""
    density, quality = fitted
    if quality.misfit > _POOR_FIT:
        logger.warning(
            "The fit predicts held-out simulations poorly, so its scatter is widened by "
            "%.0f%%. Simulate at more parameters in the range, or narrow it.",
            100 * (quality.misfit**0.5 - 1),
        )
    return RangeBundle.around(
        fiducial,
        recipe=RangeRecipe.around(
            fiducial.recipe, bounds=bounds, simulations=len(suite.z), origin=origin
        ),
        density=density,
        range_theories=_spread_out(suite.theories, _KEPT_THEORIES),
        range_quality=np.array(quality),
    )


def _spread_out(points: Array, count: int) -> Array:
    """At most `count` of the points, each as far as it can be from those before it."""
    chosen, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for number in range(min(count, len(points))):
        chosen.append(points[np.argmax(distances)])
        new = np.linalg.norm(points - chosen[-1], axis=1)
        distances = np.minimum(distances, new) if number else new
    return np.array(chosen)
