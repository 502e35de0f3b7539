"""How much a few lags of ξ lose, beside the exact likelihood of a series' pixels.

For pixels with covariance C and parameters a and b, the two Fisher matrices are

    exact:   F_ab = ½ tr(P C_a P C_b),    P = C⁻¹ - C⁻¹ T (Tᵀ C⁻¹ T)⁻¹ Tᵀ C⁻¹,
    from ξ:  F_ab = μ_aᵀ Σ⁻¹ μ_b,

where a subscript is a derivative, the columns of T are the trends that were removed, and
μ and Σ are the mean and the covariance of the lag sums. The loss is large for a red series
with gaps: the lags then sum different sets of pixels, and so differ by chance far more than
they do by the correlation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, linalg

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.fields import SightlinesField
from qg_likelihood.fields.sightlines.estimator import trend_count
from qg_likelihood.fields.sightlines.geometry import Sightline
from qg_likelihood.model import XiModel

# The cost goes as the cube of the pixels. These keep it to a second or two.
_MOST_PIXELS, _MOST_SIGHTLINES = 1024, 4
_STEP = 1e-4  # of each parameter, for its derivative
WORTH_SAYING = 1.5  # an error this much wider has lost over half of the information
_ROUNDING = 1e-9  # a pixel's variance given the others, below which C is singular


@dataclass(frozen=True)
class Loss:
    """The errors from ξ over the exact ones: for each parameter, and at their worst."""

    ratios: dict[str, float]
    worst: float


def note_on_few_lags(run: Run, point: Array) -> str | None:
    """What to tell of a fit to sightlines by `XiTheory`, if its lags lose much."""
    if not isinstance(run.field, SightlinesField):
        return None
    spectrum = run.spectrum_at(point) or {}
    names = [name for name in run.names if name in spectrum]
    loss = lost_by_lags(run.field, spectrum, names) if names else None
    if loss is None or loss.worst < WORTH_SAYING:
        return None
    each = ", ".join(f"{ratio:.1f} times for {name}" for name, ratio in loss.ratios.items())
    combined = f", and {loss.worst:.1f} for the worst combination" if len(names) > 1 else ""
    return (
        f"{run.field.n_lags} lags do not hold all that the pixels say. Their errors are "
        f"honest, but wider than an exact likelihood's: about {each}{combined}."
    )


def lost_by_lags(
    field: SightlinesField, spectrum: Mapping[str, Any], names: Sequence[str]
) -> Loss | None:
    """The loss for these parameters of a ``spectrum`` block, or None if it is not defined.

    A few typical sightlines stand for many, and the fullest stretch for a long one.
    """
    counts = np.cumsum([line.count for line in field.sightlines])
    spread = (np.arange(_MOST_SIGHTLINES) + 0.5) / _MOST_SIGHTLINES * counts[-1]
    chosen, repeats = np.unique(np.searchsorted(counts, spread), return_counts=True)
    try:
        parts = [_of_sightline(field, field.sightlines[i], spectrum, names) for i in chosen]
        exact, slopes, scatter = (
            np.tensordot(repeats, terms, 1) for terms in zip(*parts, strict=True)
        )
        from_xi = slopes @ linalg.cho_solve(linalg.cho_factor(scatter), slopes.T)
        worst = linalg.eigvalsh(exact, from_xi)[-1]
        ratios = np.linalg.inv(from_xi).diagonal() / np.linalg.inv(exact).diagonal()
    except (InputError, np.linalg.LinAlgError):  # such as a variance that diverges
        return None
    return Loss(dict(zip(names, np.sqrt(ratios).tolist(), strict=True)), float(worst**0.5))


def _of_sightline(
    field: SightlinesField,
    line: Sightline,
    spectrum: Mapping[str, Any],
    names: Sequence[str],
) -> tuple[Array, Array, Array]:
    """The exact F, each μ_a, and Σ."""
    n = min(line.n_pixels, _MOST_PIXELS)
    filled = np.append(0, np.cumsum(line.good))
    start = int(np.argmax(filled[n:] - filled[:-n]))
    weights, sigma = (v[start : start + n] for v in (line.pixel_weights, line.sigma))
    good = np.flatnonzero(weights)
    apart = np.abs(good[:, None] - good)
    c, *c_slopes = _autocovariances(field, line, n, spectrum, names)
    covariance = c[apart] + np.diag(sigma[good] ** 2)
    slopes = [slope[apart] for slope in c_slopes]

    count = min(trend_count(field.remove_mean, field.remove_slope), len(good))
    trends = np.vander(good / n, count)
    root = linalg.cholesky(covariance)
    if root.diagonal().min() ** 2 < _ROUNDING * c[0]:
        raise np.linalg.LinAlgError
    inverse = linalg.cho_solve((root, False), np.eye(len(good)))
    fitted = inverse @ trends
    projected = inverse - fitted @ np.linalg.solve(trends.T @ fitted, fitted.T)
    products = [projected @ slope for slope in slopes]
    exact = np.array([[np.sum(a * b.T) / 2 for a in products] for b in products])

    # The estimator takes h = w (g - trend), with the trend fitted under the weights w.
    weighted = weights[good, None] * trends
    fit = weighted @ np.linalg.solve(trends.T @ weighted, weighted.T)
    to_h = np.zeros((n, len(good)))
    to_h[good] = np.diag(weights[good]) - fit
    lags = np.arange(field.n_lags)
    means = [[*map((to_h @ slope @ to_h.T).trace, lags)] for slope in slopes]
    return exact, np.array(means), _covariance_of_sums(to_h @ covariance @ to_h.T, lags)


def _covariance_of_sums(k: Array, lags: Indices) -> Array:
    """Σ_mn = R(m, n) + R(m, -n), with R(m, n) = Σ_ij K_ij K_(i+m,j+n) and K = ⟨h hᵀ⟩."""
    shape = [fft.next_fast_len(len(k) + len(lags), real=True)] * 2
    r = fft.irfft2(np.abs(fft.rfft2(k, shape)) ** 2, shape)
    return np.asarray(r[np.ix_(lags, lags)] + r[np.ix_(lags, -lags)])


def _autocovariances(
    field: SightlinesField,
    line: Sightline,
    n: int,
    spectrum: Mapping[str, Any],
    names: Sequence[str],
) -> Array:
    """The signal's c(m) for m < n, and then its derivative by each parameter.

    Without gaps, noise or trends, the field expects ξ_m = (1 - m / n) c(m).
    """
    plain = Sightline(n_pixels=n, resolution=line.resolution, z=line.z, scale=line.scale)
    bare = replace(
        field, n_lags=n, remove_mean=False, remove_slope=False, sightlines=[plain]
    )
    params = dict(spectrum)
    model = XiModel(bare, params.pop("model"))
    rows = [centre := model.xi(**params)]
    for name in names:
        step = _STEP * (abs(params[name]) or 1)
        rows.append((model.xi(**params | {name: params[name] + step}) - centre) / step)
    return np.array(rows) / (1 - np.arange(n) / n)
