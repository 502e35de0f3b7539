"""The lag sums Σ_i h_i h_(i+m) of each sightline of a survey: their mean, and random draws.

`Estimator` defines h. Their total over the survey, divided by Σ w², is the measured ξ_m.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.sightlines.estimator import Estimator
from qg_likelihood.fields.sightlines.geometry import SightlineTable
from qg_likelihood.fields.sightlines.waves import Quadrature, Waves, wave_count
from qg_likelihood.maths.splines import local_cubics

# The step in log(1 + z) between the nodes at which the theory gives P. A cubic through them
# follows the Lyman-alpha forest's (1 + z)^3.55 to about 1e-5.
_Z_STEP = 0.04
# A survey may have more waves and responses than memory can hold.
_CACHED_WAVES, _CACHED_NUMBERS = 128, 2**23


@dataclass(frozen=True, kw_only=True)
class LineModel:
    """One sightline. It takes P from the redshift `nodes`, with these `node_weights`."""

    index: int
    unit: float
    waves: Waves
    estimator: Estimator
    sigma: Array
    nodes: slice
    node_weights: Array

    def powers(self, spectra: Array) -> Array:
        """Rows of P at its own redshift."""
        return self.node_weights @ spectra[:, self.nodes]

    def draws(
        self, powers: Array, count: int, rows: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """`count` arrays of simulated lag sums. `powers` has a row for each, or for all."""
        amplitudes = self.waves.amplitudes(powers / self.unit)
        for _ in range(count):
            pixels = self.waves.draw(amplitudes, rows, rng)
            if self.sigma.any():
                pixels += self.sigma * rng.standard_normal(pixels.shape)
            yield self.estimator.sums(pixels)


@dataclass(frozen=True, kw_only=True, eq=False)
class Lines:
    """A survey with its quadrature. `unit` is its widest pixel, in the unit of 1/k.

    Its `spectra` have three axes: for the rows, the redshifts and the wavenumbers.
    """

    survey: SightlineTable
    quadrature: Quadrature
    unit: float
    n_lags: int
    _cache: dict[tuple[int, float, float], Waves] = field(default_factory=dict)
    _responses: dict[int, tuple[Array, Array]] = field(default_factory=dict)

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
        return self.redshift_grid[1].shape[1], len(self.quadrature.wavenumbers)

    @cached_property
    def counts(self) -> list[int]:
        """How many sightlines are like each."""
        return [int(count) for count in self.survey.column("count")]

    @property
    def rows_at_once(self) -> int:
        """So many simulations stay within a processor's cache."""
        return max(1, 2**17 // wave_count(self.quadrature.longest))

    def spectra(self, mode_powers: Array) -> Array:
        """Rows of mode powers, ready to draw from. Equal rows become one."""
        if (mode_powers == mode_powers[:1]).all():
            mode_powers = mode_powers[:1]
        powers = self.quadrature.with_lowest_k(mode_powers.reshape(-1, self.shape[1]))
        if np.isinf(powers[:, 0]).any():
            n_trends = self.quadrature.n_trends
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
            line = self.line(index)
            own_signal, own_noise = self.response(line)
            signal[line.nodes] += count * line.node_weights[:, None, None] * own_signal
            noise += count * own_noise
        return signal.reshape(-1, self.n_lags), noise

    def response(self, line: LineModel) -> tuple[Array, Array]:
        """`window` for one sightline, and for P at its own redshift."""
        response = self._responses.get(line.index) or (
            line.waves.response(line.estimator) / self.unit,
            line.estimator.noise_response(line.sigma),
        )
        if len(self._responses) * response[0].size < _CACHED_NUMBERS:
            self._responses[line.index] = response
        return response

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """The lag sums of the whole survey, for each row."""
        sums, spectra = np.zeros((len(mode_powers), self.n_lags)), self.spectra(mode_powers)
        for index, count in enumerate(self.counts):
            line = self.line(index)
            for drawn in line.draws(line.powers(spectra), count, len(sums), rng):
                sums += drawn
        return sums

    def line(self, index: int) -> LineModel:
        """One of the survey's sightlines."""
        survey, on_nodes = self.survey, self.redshift_grid[1][index]
        first, last = np.flatnonzero(on_nodes)[[0, -1]]
        weights = survey.pixels("weights", index)
        return LineModel(
            index=index,
            unit=self.unit,
            waves=self._waves(index),
            estimator=Estimator(weights, self.n_lags, self.quadrature.n_trends),
            sigma=survey.pixels("noise", index),
            nodes=slice(first, last + 1),
            node_weights=on_nodes[first : last + 1],
        )

    def _waves(self, index: int) -> Waves:
        width = self._widths[index]
        key = (
            int(self.survey.column("n_pixels")[index]),
            float(self.survey.column("resolution")[index] / (self.unit * width)),
            width,
        )
        waves = self._cache.get(key) or Waves(self.quadrature, *key)
        if len(self._cache) < _CACHED_WAVES:
            self._cache[key] = waves
        return waves

    @cached_property
    def _widths(self) -> list[float]:
        scale = self.survey.column("scale")
        return (scale / scale.max()).tolist()
