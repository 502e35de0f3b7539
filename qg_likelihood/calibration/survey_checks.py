"""Signs that a survey's field, spectrum and covariance do not belong together.

Each function gives a warning, or None. Only what cannot be right is refused.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.special

from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood.bundle.survey import SurveyBundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.base import NOTABLE_SHIFT
from qg_likelihood.maths.quadratic_forms import correlations
from qg_likelihood.readers.surveys.covariance import Covariance
from qg_likelihood.readers.surveys.rows import Order

#: Masks and non-Gaussian fields move a variance from that of the modes by less than the
#: first factor, as a rule, and hardly ever by the second.
_DOUBTFUL, _WRONG = 3.0, 10.0
_SAME_AMPLITUDE = 0.1
#: Another order must halve the scatter of the log variances with so much to spare, which
#: is the precision of a variance from 800 mocks.
_SPARE = 0.05
#: Cells give a mean to about 3e-4 σ, so that no combination of bins may scatter less.
_TIGHTEST = 1e-3
_ALIKE = 0.9999  # keeps artanh finite for a matrix that is the model's own
_MOST_ENTRIES = 20_000  # of a matrix, to compare for each order


def warnings_for(bundle: SurveyBundle, given: Covariance | None) -> list[str]:
    """All the warnings for a new bundle."""
    found = [bundle.field.caveat(bundle.mode_powers), _table_ends_early(bundle)]
    if (tested := bundle.recipe.tested) and tested.remedy:
        found.append(f"Do not trust this bundle's error bars: {tested.describe()}")
    elif tested and tested.bins < bundle.field.size:
        found.append(_too_tight(bundle))
    if given:
        ratios = bundle.variance_ratios()
        order = _in_another_order(bundle, ratios, given) or _no_covariance(
            bundle, ratios, given
        )
        found.append(_unlike_the_modes(bundle, ratios, given.name, order))
    if given and given.mocks is not None:
        found.append(_mocks_elsewhere(bundle, given.mocks, given.name))
    return [text for text in found if text]


def _too_tight(bundle: SurveyBundle) -> str | None:
    """For a mask that is too fine for all of its bins to be tested on maps."""
    least = np.linalg.eigvalsh(correlations(bundle.xi_cov)[0])[0]
    if least > _TIGHTEST**2:
        return None
    return (
        f"A combination of the bins scatters by only {abs(least) ** 0.5:.1g} of one bin's "
        f"sigma, which the model of so fine a mask does not resolve. If the bins hold "
        f"every pair, leave out the last one; otherwise make them wider."
    )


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
        f"and its unit; the `order` of the matrix and of the tracers; and the "
        f"`convention` of a spectrum's table, if that is l (l + 1) C_l / 2 pi."
    )
    if factor > _WRONG:
        raise InputError(cause or f"the {finding}")
    return cause or (f"The {finding}" if factor > _DOUBTFUL else None)


def _in_another_order(bundle: SurveyBundle, ratios: Array, given: Covariance) -> str | None:
    """A bare matrix cannot say its order, but it may fit another far better."""
    if (given.rows and not given.rows.order) or not np.isfinite(ratios).all():
        return None
    field = bundle.field
    orders, rows = zip(*Order.usual(field), strict=True)
    best = _by_correlations(bundle, rows) or _by_variances(bundle, ratios, rows)
    if not best or np.array_equal(rows[best], unmoved := np.arange(field.size)):
        return None
    row = int(np.argmax(rows[best] != unmoved))
    key = "file" if given.mocks is None else "mocks"
    remedy = f"If so, give it as covariance: {{{key}: FILE, {orders[best]}}}."
    return (
        f"{given.name} seems to be in another order than the field. Counting from 0, its "
        f"row {row} is taken for {field.bins.describe(row)}, but the matrix fits far "
        f"better if it is {field.bins.describe(int(rows[best][row]))}. "
        + ("Check its `order`." if given.rows else remedy)
    )


def _by_correlations(bundle: SurveyBundle, orders: Sequence[Indices]) -> int:
    """The order whose pattern of correlations is far more like the matrix's, or else 0.

    The pattern hardly depends on the noise, which if it was fitted can absorb much of a
    wrong order's variances. Patterns are compared by Fisher's z = artanh ρ, with an error
    of 1 / √(n − 3) as if n bins gave only n independent entries. The gain must be 5σ.
    """
    field, model = bundle.field, bundle.model_covariance
    if field.size < 4:
        return 0
    own, given = (
        m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (model, bundle.xi_cov)
    )
    first, second = np.triu_indices(field.size, 1)
    stride = 1 + len(first) // _MOST_ENTRIES
    first, second = first[::stride], second[::stride]
    pattern = given[first, second]
    with np.errstate(all="ignore"):  # a diagonal matrix has no pattern
        likeness = [np.corrcoef(pattern, own[o[first], o[second]])[0, 1] for o in orders]
    z = np.arctanh(np.nan_to_num(likeness).clip(-_ALIKE, _ALIKE)).round(6)
    return int(z.argmax()) if z.max() - z[0] > 5 * np.sqrt(2 / (field.size - 3)) else 0


def _by_variances(bundle: SurveyBundle, ratios: Array, orders: Sequence[Indices]) -> int:
    """The order that halves the scatter of log(variance / that of the modes), or else 0.

    Only the entries that it moves count. A mask changes the variance with the separation,
    but alike for all pairs. So we also take the scatter at each separation, which tells
    apart orders that the mask would hide.
    """
    variances, shape = bundle.xi_cov.diagonal(), bundle.field.bins.distinct()[1]

    def scatters(rows: Indices, moved: Flags) -> Array:
        logs = np.log(variances / (variances / ratios)[rows])
        means = np.bincount(shape, logs) / np.bincount(shape)
        residuals = np.array([logs - logs.mean(), logs - means[shape]])[:, moved]
        return np.sqrt(np.mean(residuals**2, axis=1))

    best, least, everywhere = 0, np.inf, np.ones(len(shape), dtype=bool)
    for index, rows in enumerate(orders):
        if not (moved := rows != orders[0]).any():
            continue
        halved = scatters(rows, moved) + _SPARE < scatters(orders[0], moved) / 2
        clear = halved[0] or (halved[1] and np.array_equal(shape[rows], shape))
        if clear and (misfit := scatters(rows, everywhere).sum()) < least - 1e-6:
            best, least = index, misfit
    return best


def _no_covariance(bundle: SurveyBundle, ratios: Array, given: Covariance) -> str | None:
    """Releases also hold correlation matrices and inverses, which look much the same."""
    if given.mocks is not None or 1 / _WRONG < np.median(ratios) < _WRONG:
        return None
    variances = bundle.xi_cov.diagonal()
    inverse = np.linalg.inv(bundle.xi_cov).diagonal() * ratios / variances
    if np.allclose(variances, 1):
        return f"{given.name} seems to be a correlation matrix. Give the covariance."
    if 1 / _DOUBTFUL < np.median(inverse) < _DOUBTFUL:
        return f"{given.name} seems to be the inverse of a covariance. Give the covariance."
    return None


def _mocks_elsewhere(bundle: SurveyBundle, mocks: Array, name: str) -> str | None:
    fiducial, mean = (_whitened(bundle, xi) for xi in (bundle.xi_mean, mocks.mean(axis=0)))
    amplitude = float(mean @ fiducial / (fiducial @ fiducial))
    error = (len(mocks) * float(fiducial @ fiducial)) ** -0.5
    error *= (1 - len(fiducial) / len(mocks)) ** -1  # the weights are noisy too
    if abs(amplitude - 1) >= max(_SAME_AMPLITUDE, 4 * error):
        return (
            f"The mean of {name} is {amplitude:.2f} times the fiducial's xi. The "
            f"`spectrum` must be the one that the mocks were made with, or the errors come "
            f"out wrong."
        )
    # Hotelling's T² of the rest. Chance exceeds this limit as rarely as it does 4σ.
    size, count = len(mean), len(mocks)
    chance = size / (count - size) * scipy.special.fdtri(size, count - size, 1 - 6e-5)
    shift = np.linalg.norm(mean - amplitude * fiducial)
    if shift < NOTABLE_SHIFT + chance**0.5:
        return None
    return (
        f"The mean of {name} is {shift:.1f} sigma from the fiducial's xi, in a combination "
        f"of the bins. Check the `spectrum`, and `remove`. If xi was summed over pixels, "
        f"give `estimator: map` and a `mask` of their nside; a disc of the survey's area "
        f"and latitude will do."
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
