"""Calibrate from a user's own simulated ξ."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood import limits, options
from qg_likelihood.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.calibration.fitting import fewest_samples, fit_bundle
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import MockField
from qg_likelihood.files import PathLike
from qg_likelihood.readers.table import Table, read_table
from qg_likelihood.recipe import MockRecipe
from qg_likelihood.transform import first_bad_lags, masked_y
from qg_likelihood.whitening import sample_root

logger = logging.getLogger("qg_likelihood")

_LAYOUT = "Give one realisation in each row, and one lag in each column, zero lag first."


def calibrate_mocks(
    mocks: PathLike | ArrayLike, *, spacing: float = 1.0, n_lags: int | None = None
) -> Bundle:
    """Make a bundle from simulated ξ of any field. Their mean is the fiducial.

    Parameters
    ----------
    mocks
        A file or an array with one realisation in each row, zero lag first.
    spacing
        The separation between one lag and the next.
    n_lags
        How many lags to use. None is all.
    """
    table = read_table(mocks, "mocks")
    xi = _realisations(table, n_lags)
    with naming(table.source):
        _check_count(xi)
    _check_bounds(xi, table)
    with naming(table.source):
        field = MockField(n_lags=xi.shape[1], spacing=spacing, free_lags=_free_lags(xi))
        recipe = MockRecipe(field, Path(table.source).name, len(xi))
        return fit_bundle(recipe, xi, xi.mean(axis=0), np.empty(0))


def _realisations(table: Table, n_lags: int | None) -> Array:
    if table.values.ndim != 2 or table.values.shape[1] < 2:
        raise InputError(f"{table.source} has shape {table.values.shape}. {_LAYOUT}")
    first = int(table.has_index() or table.counts_rows(0))
    if first:
        logger.info("%s: the first column numbers the realisations.", table.source)
    available = table.values.shape[1] - first
    count = available if n_lags is None else options.whole(n_lags, "n_lags", 2)
    if not 2 <= count <= available:
        raise InputError(
            f"{table.source} holds {available} lags, and {max(count, 2)} are needed. "
            f"{_LAYOUT}"
        )
    limits.check(
        count, limits.LAGS, f"the lags in {table.source}", f"{_LAYOUT} Or lower --n-lags."
    )
    return table.numbers(range(first, first + count))


def _check_count(xi: Array) -> None:
    count, n_lags = xi.shape
    if count < (fewest := fewest_samples(n_lags)):
        fewer = f", or pass --n-lags {count // 3}" if count >= fewest_samples(2) else ""
        turned = f" {_LAYOUT}" if n_lags > count else ""
        raise InputError(
            f"{count} mocks are too few for {n_lags} lags. Simulate at least {fewest}, and "
            f"better {max(10 * n_lags, 200)}{fewer}.{turned}"
        )
    if repeats := count - len(np.unique(xi, axis=0)):
        raise InputError(
            f"{repeats} of the {count} mocks repeat another, so the covariance is noisier "
            f"than their number says. Remove the repeats, and check the seeds."
        )


def _check_bounds(xi: Array, table: Table) -> None:
    if not len(lags := first_bad_lags(xi)):
        return
    fewer = f", or pass --n-lags {lags.min()}" if lags.min() > 1 else ""
    first = table.place(int(np.argmin(masked_y(xi)[1])))
    raise InputError(
        f"{first}: {len(lags)} of the {len(xi)} mocks "
        f"are outside the bounds of a correlation function; this one leaves them at lag "
        f"{lags[0]}. Leaving them out would bias the rest. Start each row at the zero lag, "
        f"divide every lag by the same number and not by its own pair count, and write all "
        f"17 digits{fewer}."
    )


def _free_lags(xi: Array) -> int:
    """How many lags there are before one that the earlier ones determine, to rounding."""
    root = sample_root(xi)
    new = np.abs(root.diagonal()) > 1e-13 * np.sqrt(np.mean(xi[:, 0] ** 2))
    return len(new) if new.all() else max(1, int(np.argmin(new)))
