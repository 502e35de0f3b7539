"""The scatter of a large survey's ξ, from a few of its sightlines at a time.

The lag sums are their exact mean plus a residual r for each sightline, and these are
independent. Include each with a probability p, and multiply its r by s / √p, where s is
±1 with the mean √p. On average the sum then has the first three cumulants of the whole
survey. Its excess kurtosis is that of a survey of `SIZE` sightlines, which is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.sightlines.lines import LineModel, Lines

#: How many sightlines stand in for all. The excess kurtosis falls as 1 / SIZE and the cost
#: rises as SIZE; ``benchmarks/large_survey.py`` tests the coverage with this one.
SIZE = 40
#: So many rows share one choice of sightlines, which makes them quick to draw together.
ROWS = 250

_MOST_BANDS = 16  # in k, over which a sightline's importance is judged
# This share of the mean importance is added to each, so that a sightline whose importance
# was underrated cannot get a large weight 1 / √p.
_LEAST_IMPORTANCE = 0.1


@dataclass(frozen=True, eq=False)
class Subsets:
    """Each sightline's probability, and an `order` in which like ones are neighbours."""

    lines: Lines
    probabilities: Array
    order: Indices

    @classmethod
    def plan(cls, lines: Lines, mode_powers: Array) -> Self:
        """Favour the sightlines that matter most for a spectrum like this one.

        One's importance is the norm of its shares in the variance of each band. So a
        sightline that dominates any band is always included. A poor plan makes the result
        noisier, but does not bias it.
        """
        counts, scatters = np.array(lines.counts), rough_scatters(lines, mode_powers)
        totals = counts @ scatters
        shares = scatters / np.where(totals > 0, totals, 1)
        importance = np.linalg.norm(shares, axis=1)
        importance += _LEAST_IMPORTANCE * np.average(importance, weights=counts) or 1

        def probabilities(log_factor: float) -> Array:
            return np.minimum(importance / importance.max() * np.exp(log_factor), 1)

        log_factor = brentq(lambda x: probabilities(x) @ counts - SIZE, -50, 50)
        order = np.argsort(shares[:, 0] / importance, kind="stable")
        return cls(lines, probabilities(log_factor), order)

    def residuals(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """The survey's lag sums less their mean, for each row, from one subset."""
        lines, spectra = self.lines, self.lines.spectra(mode_powers)
        total = np.zeros((len(mode_powers), lines.n_lags))
        for index, count in self._choose(rng):
            line = lines.line(index)
            (signal, noise), powers = lines.response(line), line.powers(spectra)
            root = np.sqrt(self.probabilities[index])
            step = max(1, 2**18 // line.waves.n_pixels)  # for the memory of long ones
            for start in range(0, len(total), step):
                rows = slice(start, start + step)
                part, own = total[rows], powers[rows] if len(powers) > 1 else powers
                mean = own @ signal + noise
                for sums in line.draws(own, count, len(part), rng):
                    signs = np.where(2 * rng.random((len(part), 1)) < 1 + root, 1, -1)
                    part += (sums - mean) * (signs / root)
        return total

    def _choose(self, rng: np.random.Generator) -> list[tuple[int, int]]:
        """Sightlines and how often each is drawn, at even steps along their order."""
        expected = (self.probabilities * self.lines.counts)[self.order]
        edges = np.floor(np.append(0, expected.cumsum()) + rng.random())
        drawn = np.diff(edges).astype(int)
        return list(
            zip(self.order[drawn > 0].tolist(), drawn[drawn > 0].tolist(), strict=True)
        )


def signal_variances(lines: Lines, mode_powers: Array) -> Array:
    """Roughly the ξ0 that each sightline alone would have without noise: ∫ P W² dk / π."""
    return np.array(
        [power @ dk / np.pi for _, _, dk, power in _spectra(lines, mode_powers)]
    )


def rough_scatters(lines: Lines, mode_powers: Array) -> Array:
    """In proportion to the variance that each sightline (row) adds to the lag sums.

    There is a column for each band in k, which are nearly independent, and then one for
    the last lag, which only the long sightlines may have. With a noise variance N, each
    pixel adds w⁴ (P + N)² dk. Gaps are ignored: an error here costs precision, but gives no
    bias.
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
        paired = max(0, 1 - (lines.n_lags - 1) / n_pixels)
        result[line.index] = np.append(bands, paired * bands.sum())
    return result


def _spectra(
    lines: Lines, mode_powers: Array
) -> Iterator[tuple[LineModel, Array, Array, Array]]:
    """Each sightline with its k, their widths and the power left in it, all per pixel."""
    quadrature, spectra = lines.quadrature, lines.spectra(mode_powers[None])
    widths = np.append(quadrature.lowest[1], np.gradient(quadrature.nodes))
    widths[[len(quadrature.lowest[1]), -1]] /= 2
    for line in map(lines.line, range(len(lines.survey))):
        waves = line.waves
        k = quadrature.wavenumbers * waves.width
        power = line.powers(spectra)[0].clip(0) / (lines.unit * waves.width)
        power *= quadrature.window(k, waves.resolution) * (
            k <= quadrature.own_k_max * (1 + 1e-9)
        )
        power *= _beyond_trends(k * waves.n_pixels / 2, quadrature.n_trends)
        yield line, k, widths * waves.width, power


def _beyond_trends(x: Array, n_trends: int) -> Array | float:
    """The share of a wave's variance that the trend leaves, if its phase runs from -x to x.

    The mean takes j0²(x) of it and the slope 3 j1²(x), with spherical Bessel functions j.
    For small x the difference cancels, and its leading term is used.
    """
    if not n_trends:
        return 1.0
    j0 = np.sin(x) / x
    if n_trends == 1:
        return np.where(x < 0.03, x**2 / 3, 1 - j0**2)
    return np.where(x < 0.03, x**4 / 45, 1 - j0**2 - 3 * ((j0 - np.cos(x)) / x) ** 2)
