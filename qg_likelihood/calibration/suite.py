"""Calibrate over a range, from a user's mocks and the theory that each was made with."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle import RangeBundle
from qg_likelihood.bundle.recipe import MockRecipe
from qg_likelihood.calibration.lags import as_suite, fewest_simulations, with_range
from qg_likelihood.calibration.simulated import fit_bundle
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields.lags import MockField
from qg_likelihood.maths.gaussianity import non_gaussianity
from qg_likelihood.maths.range_fit import Suite, best_fit
from qg_likelihood.readers.mocks import Mocks
from qg_likelihood.transform import z_to_xi

# Three theories are the fewest that show a curve, and one more is left out to test it.
_FEWEST_THEORIES = 4
# Draws from the fit at the fiducial. They measure a σ to 0.5%, so add little to its noise.
_DRAWS = 20_000
# A check on the mocks fails only beyond so many standard errors, so never by chance.
_SIGMAS = 5
# Regressed on their theories, mocks have a slope of 1 in the right order, and 0 if
# shuffled.
_LEAST_SLOPE = 0.4
_NOTABLE_BIAS = 0.02  # of ξ0. The fit absorbs any bias, so this only decides on a warning

_MOST_ENTRIES, _MOST_ROWS = 12, 1000  # of the search for shared seeds, for its speed
# The ratio of distances in `share_their_seeds`, chosen on simulations. Independent mocks
# give 0.94 to 1.02. With shared seeds and six or more lags, it is under 0.6.
_TWINS = 0.75


def calibrate_suite(mocks: Mocks, means: Mocks, n_lags: int) -> RangeBundle:
    """The fiducial is the most central theory, and its scatter is the fit's there."""
    if len(means.xi) != len(mocks.xi):
        raise InputError(
            f"{means.source} has {len(means.xi)} rows, and {mocks.source} has "
            f"{len(mocks.xi)}. Give the theory once for each mock, in the same order."
        )
    if n_lags < mocks.xi.shape[1]:
        logger.info("Keeping %d lags, which determine the rest.", n_lags)
    theories, which = np.unique(means.xi[:, :n_lags], axis=0, return_inverse=True)
    with naming(means.source):
        if len(theories) < _FEWEST_THEORIES:
            raise InputError(
                f"{len(theories)} different theories are too few to fit a range to, and to "
                f"test it on. Simulate at {_FEWEST_THEORIES} or more; or calibrate on the "
                f"mocks of one alone, without the theory."
            )
        suite = as_suite(theories, which.ravel(), mocks.xi, n_lags)
        _check_pairs(suite, mocks.xi[:, 0] / means.xi[:, 0])
    fitted = best_fit(suite)
    whitened = fitted[0].residuals(suite.theories[suite.which], suite.z)[0]
    with naming(mocks.source):
        _check_seeds(suite, whitened)

    offsets = np.linalg.norm(suite.theories - suite.theories.mean(axis=0), axis=1)
    central = np.full(_DRAWS, np.argmin(offsets))
    r = np.random.default_rng(0).standard_normal((_DRAWS, n_lags))
    drawn = z_to_xi(fitted[0].from_normal(suite.theories, central, r))
    field = MockField(n_lags=n_lags, spacing=mocks.spacing)
    recipe = MockRecipe(field, {}, Path(mocks.source).name, len(mocks.xi))
    fiducial = fit_bundle(recipe, drawn, theories[central[0]], np.empty(0))
    # What it reports of its quality must be that of the mocks, and not of these draws.
    share, residuals = len(mocks.xi) / _DRAWS, (mocks.xi - means.xi) / means.xi[:, :1]
    of_y = whitened[:, :-1]
    fiducial = replace(
        fiducial,
        non_gaussianity=np.array([*map(non_gaussianity, (residuals[:, 1:n_lags], of_y))]),
        effective_size=fiducial.effective_size * share,
        y_mean_error=fiducial.y_mean_error / share**0.5,
        y_std_error=fiducial.y_std_error / share**0.5,
    )
    origin = f"at the {len(theories)} theories of {Path(means.source).name}"
    return with_range(fiducial, suite, fitted, {}, origin)


def _check_pairs(suite: Suite, ratios: np.ndarray) -> None:
    """Each mock must follow its own row of the theory, whose ξ0 it is `ratios` times."""
    if np.ptp(ratios) < 1e-4:
        raise InputError(
            "the mocks do not scatter about these theories. Give the mean xi at each "
            "mock's parameters, and not the mock itself."
        )
    theory = suite.theories[suite.which] - suite.theories[suite.which].mean(axis=0)
    products = np.vecdot(theory, suite.z - suite.z.mean(axis=0))
    squares = np.vecdot(theory, theory)
    slope = products.sum() / squares.sum()
    error = np.linalg.norm(products - slope * squares) / squares.sum()
    if slope < min(_LEAST_SLOPE, 1 - _SIGMAS * error):
        raise InputError(
            f"the mocks change by only {slope:.0%} of what their theories do. Check that "
            f"the two have their rows in the same order."
        )
    bias, error = ratios.mean() - 1, ratios.std() / np.sqrt(len(ratios))
    if abs(bias) > max(_NOTABLE_BIAS, _SIGMAS * error):
        logger.warning(
            "The mocks' xi0 is on average %.3g times the theory's. The fit takes that as "
            "part of the measurement, so the run must use this same theory.",
            1 + bias,
        )


def _check_seeds(suite: Suite, whitened: np.ndarray) -> None:
    """Mocks that share a seed count as one, though the held-out test cannot see it."""
    if not share_their_seeds(whitened):
        return
    seeds, fewest = np.bincount(suite.which).max(), fewest_simulations(suite.z.shape[1])
    finding = (
        f"mocks at different cosmologies scatter alike, so they seem to share their "
        f"seeds, and count as about {seeds}."
    )
    if seeds < fewest:
        raise InputError(
            f"{finding} That gives wrong error bars. Give every mock a seed of its own, "
            f"or use at least {fewest} at each cosmology."
        )
    logger.warning("The %s The allowance for the fit's noise is then too small.", finding)


def share_their_seeds(residuals: Array) -> bool:
    """Whether the whitened residuals, one mock in each row, come in near twins.

    Their distance to the nearest other row is compared with that after shuffling each
    column, which keeps every distribution but breaks up the twins.
    """
    rng, given = np.random.default_rng(0), residuals[:, :_MOST_ENTRIES]
    asked = rng.permutation(len(given))[:_MOST_ROWS]
    own, shuffled = (
        np.median(KDTree(rows).query(rows[asked], 2)[0][:, 1])
        for rows in (given, rng.permuted(given, axis=0))
    )
    return bool(own < _TWINS * shuffled)
