"""Quick estimates for each sightline, where an error costs precision but gives no bias.

They treat a sightline as a stretch of continuous field, without its gaps.
"""

from collections.abc import Iterator

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.sightlines.lines import Line, Lines

_MOST_BANDS = 16


def signal_variances(lines: Lines, mode_powers: Array) -> Array:
    """The ξ0 that each sightline alone would have without noise."""
    return np.array(
        [power @ dk / np.pi for _, _, dk, power in _spectra(lines, mode_powers)]
    )


def scatters(lines: Lines, mode_powers: Array) -> Array:
    """In proportion to the variance that each sightline (row) adds to the lag sums.

    There is a column for each band in k, which are nearly independent, and then one for
    the last lag, which only the long sightlines may reach. With a noise variance N, each
    pixel adds w⁴ (P + N)² dk.
    """
    n_bands = min(lines.n_lags, _MOST_BANDS)
    result = np.empty((len(lines.survey), n_bands + 1))
    for line, k, dk, power in _spectra(lines, mode_powers):
        seen = k < np.pi
        aliased = power[~seen] @ dk[~seen] / np.pi
        w2, n_pixels = line.estimator.weights**2, line.waves.n_pixels
        noise, signal = w2 * (line.sigma**2 + aliased), power[seen]
        # No wave counts for more than one mode, so the slowest are taken together.
        slowest = k[seen] * n_pixels < np.pi
        signal[slowest] = signal[slowest] @ dk[seen][slowest] * n_pixels / np.pi
        variance = (w2 @ w2) * signal**2 + 2 * (w2 @ noise) * signal
        band = (k[seen] * n_bands / np.pi).astype(np.intp)
        white = np.full(n_bands, (noise @ noise) * np.pi / n_bands)
        bands = white + np.bincount(band, variance * dk[seen], n_bands)
        reach = max(0, 1 - (lines.n_lags - 1) / n_pixels)
        result[line.index] = np.append(bands, reach * bands.sum())
    return result


def _spectra(
    lines: Lines, mode_powers: Array
) -> Iterator[tuple[Line, Array, Array, Array]]:
    """Each sightline with its k, their widths and the power left in it, all per pixel."""
    pixels, spectra = lines.pixels, lines.spectra(mode_powers[None])
    widths = np.append(pixels.lowest[1], np.gradient(pixels.nodes))
    widths[[len(pixels.lowest[1]), -1]] /= 2
    for line in map(lines.line, range(len(lines.survey))):
        waves = line.waves
        k = pixels.wavenumbers * waves.width
        power = line.powers(spectra)[0].clip(0) / (lines.unit * waves.width)
        power *= pixels.window(k, waves.resolution) * (k <= pixels.reach * (1 + 1e-9))
        power *= _beyond_trends(k * waves.n_pixels / 2, pixels.n_trends)
        yield line, k, widths * waves.width, power


def _beyond_trends(x: Array, n_trends: int) -> Array | float:
    """The share of a wave that is left, if its phase runs from -x to x: 1 - j0² - 3 j1²."""
    if not n_trends:
        return 1.0
    j0 = np.sin(x) / x
    if n_trends == 1:
        return np.where(x < 0.03, x**2 / 3, 1 - j0**2)
    return np.where(x < 0.03, x**4 / 45, 1 - j0**2 - 3 * ((j0 - np.cos(x)) / x) ** 2)
