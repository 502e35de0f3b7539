"""Calibrate any field of even lags, by simulating its measurements and fitting to them."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.threads import ordered_map
from qg_likelihood.bundle import FittedBundle
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.calibration.exact import too_steep
from qg_likelihood.calibration.fitting import fewest_samples, fit_bundle
from qg_likelihood.calibration.job import Job
from qg_likelihood.errors import InputError
from qg_likelihood.fields import SpectralField
from qg_likelihood.transform import first_bad_lags

logger = logging.getLogger("qg_likelihood")

_BLOCK = 250  # realisations that share a generator, whichever thread or rank draws them


def calibrate_by_simulation(recipe: SpectrumRecipe, job: Job) -> FittedBundle:
    """Simulate `recipe.realisations` measurements at the fiducial."""
    field, count = recipe.field.spectral(), recipe.realisations
    if count < (fewest := fewest_samples(field.size)):
        raise InputError(
            f"{count} realisations are too few for {field.size} lags. Use at least "
            f"{fewest}; {field.default_realisations} is typical."
        )
    powers = recipe.mode_powers()
    if (caveat := field.caveat(powers)) and job.team.is_root:
        logger.warning("%s", caveat)
    xi_mean = field.expected_xi(powers)

    def powers_of(rows: range) -> Array:
        return np.broadcast_to(powers, (len(rows), len(powers)))

    xi = simulate_rows(field, powers_of, count, [recipe.seed], job)
    if len(bad_lags := first_bad_lags(xi)):  # leaving those out would bias the rest
        raise too_steep(field.size, int(bad_lags.min()))
    return fit_bundle(replace(recipe, sampling="random"), xi, xi_mean, powers)


def simulate_rows(
    field: SpectralField,
    powers_of: Callable[[range], Array],
    count: int,
    seed: list[int],
    job: Job,
) -> Array:
    """`count` measurements, each with the spectrum that `powers_of` gives for its row.

    They are for a fit to all of them, so they come from the field's `shortcut` if it has
    one.
    """
    limits.check(
        count * field.size, limits.VALUES, "realisations times n_lags", "Lower one."
    )
    typical = powers_of(range(min(count, _BLOCK)))
    simulate = field.shortcut(typical) or field.simulate

    def draw(task: tuple[int, Array]) -> Array:
        block, powers = task
        return simulate(powers, np.random.default_rng([*seed, block]))

    mine = job.team.share(math.ceil(count / _BLOCK))
    # A user's spectrum is called here, and never from two threads.
    tasks = ((i, powers_of(range(count)[i * _BLOCK :][:_BLOCK])) for i in mine)
    blocks = [np.empty((0, field.size))]
    with job.bar(min(count, len(mine) * _BLOCK)) as bar:
        for block in ordered_map(draw, tasks):
            blocks.append(block)
            bar.update(len(block))
    return job.team.join(np.concatenate(blocks))
