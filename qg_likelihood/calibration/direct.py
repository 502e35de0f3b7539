"""Calibrate any field, by simulating its measurements and fitting to them."""

import logging
import math
from dataclasses import replace

import numpy as np

from qg_likelihood import limits
from qg_likelihood.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.calibration.fitting import fewest_samples, fit_bundle
from qg_likelihood.calibration.tilted import progress_bar, too_steep
from qg_likelihood.errors import InputError
from qg_likelihood.parallel import Team
from qg_likelihood.recipe import Recipe
from qg_likelihood.threads import ordered_map
from qg_likelihood.transform import first_bad_lags

logger = logging.getLogger("qg_likelihood")

_BLOCK = 250  # realisations that share a generator, whichever thread or rank draws them


def calibrate_directly(recipe: Recipe, team: Team, progress: bool) -> Bundle:
    """Simulate `recipe.realisations` measurements at the fiducial."""
    field, count = recipe.field, recipe.realisations
    if count < (fewest := fewest_samples(field.n_lags)):
        raise InputError(
            f"{count} realisations are too few for {field.n_lags} lags. Use at least "
            f"{fewest}; {field.default_realisations} is typical."
        )
    limits.check(
        count * field.n_lags, limits.VALUES, "realisations times n_lags", "Lower one."
    )
    powers = recipe.mode_powers()
    if team.leads and (caveat := field.caveat(powers)):
        logger.warning("%s", caveat)
    xi_mean = field.expected_xi(powers)

    def draw(block: int) -> Array:
        rows = min(_BLOCK, count - block * _BLOCK)
        rng = np.random.default_rng([recipe.seed, block])
        return field.simulate(np.broadcast_to(powers, (rows, len(powers))), rng)

    blocks, mine = [np.empty((0, field.n_lags))], team.share(math.ceil(count / _BLOCK))
    with progress_bar(min(count, len(mine) * _BLOCK), progress) as bar:
        for block in ordered_map(draw, mine):
            blocks.append(block)
            bar.update(len(block))
    xi = team.join(np.concatenate(blocks))
    if len(bad_lags := first_bad_lags(xi)):  # leaving those out would bias the rest
        raise too_steep(field.n_lags, int(bad_lags.min()))
    return fit_bundle(replace(recipe, sampling="random"), xi, xi_mean, powers)
