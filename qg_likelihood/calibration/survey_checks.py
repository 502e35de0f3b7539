"""Signs that a survey's field, spectrum and covariance do not belong together.

Each function gives a warning, or None. Only what cannot be right is refused.
"""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.bundle.survey import SurveyBundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.bins import Bins
from qg_likelihood.readers.surveys.covariance import Covariance

#: Masks and non-Gaussian fields move a variance from that of the modes by less than the
#: first factor, as a rule, and hardly ever by the second.
_DOUBTFUL, _WRONG = 3.0, 10.0
_SAME_AMPLITUDE = 0.1


def doubts(bundle: SurveyBundle, given: Covariance | None) -> list[str]:
    """All the warnings for a new bundle."""
    found = [bundle.field.caveat(bundle.mode_powers), _table_ends_early(bundle)]
    if given:
        ratios = bundle.variance_ratios()
        order = None if given.rows else _in_another_order(bundle, ratios, given.name)
        found.append(_unlike_the_modes(bundle, ratios, given.name, order))
    if given and given.mocks is not None:
        found.append(_mocks_elsewhere(bundle, given.mocks, given.name))
    return [text for text in found if text]


def _unlike_the_modes(
    bundle: SurveyBundle, ratios: Array, name: str, cause: str | None
) -> str | None:
    """Judge each statistic and pair by its median bin. A known `cause` is told instead."""
    bins = bundle.field.bins
    medians = {
        int(rows[0]): float(np.median(ratios[rows])) for rows in bins.blocks().values()
    }
    row = max(medians, key=lambda row: abs(np.log(medians[row])))
    factor = max(medians[row], 1 / medians[row])
    finding = (
        f"variance of {bins.describe_block(row)} in {name} is {medians[row]:.3g} times "
        f"that of the field's modes and noise. Check the field's area or volume, its noise "
        f"and its unit; the order of the bins and the tracers; and that the spectrum is "
        f"the plain power: C_l, and not l (l + 1) C_l / 2 pi."
    )
    if factor > _WRONG:
        raise InputError(cause or f"the {finding}")
    return cause or (f"The {finding}" if factor > _DOUBTFUL else None)


def _in_another_order(bundle: SurveyBundle, ratios: Array, name: str) -> str | None:
    """A bare matrix cannot say its order, but its variances may fit another far better."""
    if not np.isfinite(ratios).all():
        return None
    given, bins = bundle.xi_cov.diagonal(), bundle.field.bins

    def misfit(order: Indices) -> float:
        return float(np.std(np.log(given / (given / ratios)[order])))

    best = min(_usual_orders(bins), key=misfit)
    if misfit(best) + 0.05 >= misfit(np.arange(len(bins))) / 2:
        return None
    row = int(np.argmax(best != np.arange(len(bins))))
    return (
        f"{name} seems to be in another order than the field. Counting from 0, its row "
        f"{row} is taken for {bins.describe(row)}, but the variances fit far better if it "
        f"is {bins.describe(int(best[row]))}. Reorder it: all xi_plus, then xi_minus, "
        f"gamma_t and w; within each the pairs 11, 12, .., 22, ..; and the angle fastest."
    )


def _usual_orders(bins: Bins) -> Iterator[Indices]:
    """The entries, as other codes list them."""
    names, which = np.unique(bins.statistics, return_inverse=True)
    first, second = bins.pairs.T
    by_pair = (first, second), (second, first), (first != second, first, second)
    for ranks, pair in product(permutations(range(len(names))), by_pair):
        statistic, angle = np.array(ranks)[which], bins.edges[:, 0]
        for keys in (statistic, *pair, angle), (*pair, statistic, angle):
            yield np.lexsort(keys[::-1])


def _mocks_elsewhere(bundle: SurveyBundle, mocks: Array, name: str) -> str | None:
    fiducial, mean = (_whitened(bundle, xi) for xi in (bundle.xi_mean, mocks.mean(axis=0)))
    amplitude = float(mean @ fiducial / (fiducial @ fiducial))
    error = (len(mocks) * float(fiducial @ fiducial)) ** -0.5
    error *= (1 - len(fiducial) / len(mocks)) ** -1  # the weights are noisy too
    if abs(amplitude - 1) < max(_SAME_AMPLITUDE, 4 * error):
        return None
    return (
        f"The mean of {name} is {amplitude:.2f} times the fiducial's xi. The `spectrum` "
        f"must be the one that the mocks were made with, or `tilted` gets wrong errors."
    )


def _table_ends_early(bundle: SurveyBundle) -> str | None:
    """Continue a table as a power law, and see whether ξ moves by a σ."""
    field = bundle.field
    if field.table is None or (k := field.wavenumbers).max() <= field.table[-1, 0]:
        return None
    (before, *earlier), (end, *last) = field.table[-2:]
    k = k.reshape(len(last), -1)[0]
    if not (inside := k <= end).any():
        return None
    with np.errstate(all="ignore"):
        slopes = np.log(np.divide(last, earlier)) / np.log(end / before)
    slopes = np.where(np.isfinite(slopes), np.minimum(slopes, 0), -100.0)
    at_end = bundle.mode_powers.reshape(len(last), -1)[:, inside][:, [k[inside].argmax()]]
    tail = at_end * (np.maximum(k, end) / end) ** slopes[:, None] * ~inside
    shift = field.expected_xi(tail.ravel())
    if np.linalg.norm(_whitened(bundle, shift)) < 1:
        return None
    sigmas = np.abs(shift) / np.sqrt(bundle.xi_cov.diagonal())
    return (
        f"The table ends at {end:g}, and is zero beyond. If it went on as a power law, "
        f"{field.bins.describe(int(sigmas.argmax()))} would move by {sigmas.max():.2g} "
        f"sigma. To fit with `spectrum: table`, extend it, or cut the smallest bins."
    )


def _whitened(bundle: SurveyBundle, xi: Array) -> Array:
    return scipy.linalg.solve_triangular(bundle.xi_cov_root, xi, trans="T")
