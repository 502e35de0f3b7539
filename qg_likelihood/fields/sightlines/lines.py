"""The lag sums of each sightline of a survey: their mean, and random draws."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.sightlines.estimator import Estimator
from qg_likelihood.fields.sightlines.pixels import Pixels, wave_count
from qg_likelihood.fields.sightlines.survey import Survey
from qg_likelihood.fields.sightlines.waves import Waves
from qg_likelihood.maths.splines import local_cubics

_Z_STEP = 0.04  # in log(1 + z), between the nodes at which the theory gives P
_CACHED = 128  # sets of waves; a survey may have more than memory can hold


@dataclass(frozen=True, kw_only=True, eq=False)
class Lines:
    """A survey with its quadrature. `unit` is its widest pixel, in the unit of 1/k.

    Its `spectra` have three axes: for the rows, the redshifts and the wavenumbers.
    """

    survey: Survey
    pixels: Pixels
    unit: float
    n_lags: int

    @cached_property
    def redshift_grid(self) -> tuple[Array | None, Array]:
        """The redshifts at which P is needed, and each sightline's weights on them."""
        if (z := self.survey.columns.get("z")) is None:
            return None, np.ones((len(self.survey), 1))
        distinct, u = np.unique(z), np.log1p(z)
        count = max(4, math.ceil(np.ptp(u) / _Z_STEP) + 1)
        if len(distinct) <= count:
            return distinct, (z[:, None] == distinct).astype(np.float64)
        nodes = np.linspace(u.min(), u.max(), count)
        return np.expm1(nodes), local_cubics(nodes, u).toarray()

    @cached_property
    def shape(self) -> tuple[int, int]:
        """How many redshifts and wavenumbers one spectrum has."""
        return self.redshift_grid[1].shape[1], len(self.pixels.wavenumbers)

    @cached_property
    def counts(self) -> list[int]:
        """How many sightlines are like each."""
        return [int(count) for count in self.survey.column("count")]

    @property
    def rows_at_once(self) -> int:
        """So many simulations stay within a processor's cache."""
        return max(1, 2**17 // wave_count(self.pixels.longest))

    def spectra(self, mode_powers: Array) -> Array:
        """Rows of mode powers, ready to draw from. Equal rows become one."""
        if (mode_powers == mode_powers[:1]).all():
            mode_powers = mode_powers[:1]
        powers = self.pixels.with_lowest_k(mode_powers.reshape(-1, self.shape[1]))
        if np.isinf(powers[:, 0]).any():
            n_trends = self.pixels.n_trends
            remedy = ("remove_mean: true", "remove_slope: true", None)[n_trends]
            raise InputError(
                f"xi is infinite, because P rises towards k = 0 as fast as "
                f"k^-{2 * n_trends + 1} or faster. Use a flatter spectrum"
                + (f", or measure with `{remedy}`." if remedy else ".")
            )
        return powers.reshape(-1, *self.shape)

    def window(self) -> tuple[Array, Array]:
        """The matrix that turns P into the mean of all lag sums, and the noise's part."""
        signal, noise = np.zeros((*self.shape, self.n_lags)), np.zeros(self.n_lags)
        for index, count in enumerate(self.counts):
            own_signal, own_noise = self.response(index)
            nodes, weights = self._nodes(index)
            signal[nodes] += count * weights[:, None, None] * own_signal
            noise += count * own_noise
        return signal.reshape(-1, self.n_lags), noise

    def response(self, index: int) -> tuple[Array, Array]:
        """`window` for one sightline, and for P at its own redshift."""
        estimator = self._estimator(index)
        return (
            self._waves(index).response(estimator) / self.unit,
            estimator.noise_response(self.survey.pixels("noise", index)),
        )

    def signal_variances(self, mode_powers: Array) -> Array:
        """The ξ0 that each sightline alone would have without noise."""
        spectra, variances = self.spectra(mode_powers[None]), np.empty(len(self.survey))
        for index in range(len(variances)):
            weights = self.survey.pixels("weights", index)
            total = self.own_powers(index, spectra)[0] @ self.response(index)[0][:, 0]
            variances[index] = total / (weights @ weights)
        return variances

    def own_powers(self, index: int, spectra: Array) -> Array:
        """Rows of P at one sightline's redshift."""
        nodes, weights = self._nodes(index)
        return weights @ spectra[:, nodes]

    def draws(
        self, index: int, powers: Array, shape: tuple[int, int], rng: np.random.Generator
    ) -> Iterator[Array]:
        """Simulated lag sums of one sightline: `shape[0]` arrays of `shape[1]` rows.

        `powers` are its `own_powers`, with one row for each or one for all.
        """
        waves, estimator = self._waves(index), self._estimator(index)
        amplitudes = waves.amplitudes(powers / self.unit)
        sigma = self.survey.pixels("noise", index)
        for _ in range(shape[0]):
            pixels = waves.draw(amplitudes, shape[1], rng)
            if sigma.any():
                pixels += sigma * rng.standard_normal(pixels.shape)
            yield estimator.sums(pixels)

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """The lag sums of the whole survey, for each row."""
        sums, spectra = np.zeros((len(mode_powers), self.n_lags)), self.spectra(mode_powers)
        for index, count in enumerate(self.counts):
            powers = self.own_powers(index, spectra)
            for drawn in self.draws(index, powers, (count, len(sums)), rng):
                sums += drawn
        return sums

    def _nodes(self, index: int) -> tuple[slice, Array]:
        weights = self.redshift_grid[1][index]
        first, last = np.flatnonzero(weights)[[0, -1]]
        return slice(first, last + 1), weights[first : last + 1]

    def _estimator(self, index: int) -> Estimator:
        weights = self.survey.pixels("weights", index)
        return Estimator(weights, self.n_lags, self.pixels.n_trends)

    def _waves(self, index: int) -> Waves:
        width = self._widths[index]
        key = (
            int(self.survey.column("n_pixels")[index]),
            float(self.survey.column("resolution")[index] / (self.unit * width)),
            width,
        )
        waves = self._cache.get(key) or Waves(self.pixels, *key)
        if len(self._cache) < _CACHED:
            self._cache[key] = waves
        return waves

    @cached_property
    def _widths(self) -> list[float]:
        scale = self.survey.column("scale")
        return (scale / scale.max()).tolist()

    @cached_property
    def _cache(self) -> dict[tuple[int, float, float], Waves]:
        return {}
