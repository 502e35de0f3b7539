"""Non-periodic sightlines with gaps, noise, finite resolution and unknown means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import fft, sparse

from qg_likelihood import limits, options
from qg_likelihood.arrays import Array, in_row_blocks, read_only
from qg_likelihood.errors import InputError, naming
from qg_likelihood.estimators import (
    lag_sums,
    masked_lag_sums,
    noise_response,
    signal_response,
)
from qg_likelihood.fields.base import Field
from qg_likelihood.fields.geometry import Sightline
from qg_likelihood.interpolation import local_cubics

# The theory gives P on a grid, with these steps in log k and in log(1 + z).
_K_STEP = 0.025
_Z_STEP = 0.04
_SMOOTH_REACH = 32  # the default k_max of a smoothed field, in Nyquist frequencies


@dataclass(frozen=True, kw_only=True, eq=False)
class SightlinesField(Field):
    """Independent sightlines through a Gaussian field, with pixels `spacing` apart.

    The estimator zeroes the masked pixels, adds g_i g_(i+m) over all sightlines, and
    divides by the number of good pixels. Before noise, the pixels have the covariance

        c(r) = (1/π) ∫ P(k, z) exp(-k² σ²) W²(k) cos kr dk,    0 < k < k_max,

    where σ is the resolution and W the window of a pixel. The expected ξ and the
    simulations take this integral with the same midpoint rule, so they agree exactly.

    Attributes
    ----------
    pixel_window
        Whether a pixel is the field's average over its width, and not a point sample.
    rebin
        How many of the instrument's pixels were averaged into each one here.
    k_max
        By default the instrument's Nyquist frequency. If a pixel window or a resolution
        smooths the field, it is far beyond, and that power is aliased.
    """

    kind: ClassVar[str] = "sightlines"
    spacing: float
    remove_mean: bool = True
    pixel_window: bool = False
    rebin: int = 1
    k_max: float | None = None
    sightlines: Sequence[Sightline]

    def __post_init__(self) -> None:
        super().__post_init__()
        options.settle(
            self,
            spacing=options.positive(self.spacing, "spacing"),
            remove_mean=options.flag(self.remove_mean, "remove_mean"),
            pixel_window=options.flag(self.pixel_window, "pixel_window"),
            rebin=options.whole(self.rebin, "rebin", 1),
            k_max=None if self.k_max is None else options.positive(self.k_max, "k_max"),
            sightlines=_read_sightlines(self.sightlines),
        )
        remedy = "Lower k_max, or split the longest sightline."
        size, pixels = (
            self._longest_size,
            sum(s.count * s.n_pixels for s in self.sightlines),
        )
        limits.check(pixels, limits.VALUES, "the pixels of all sightlines", "Rebin them.")
        limits.check(self._zones * size, limits.VALUES // 16, "the k to sum over", remedy)
        limits.check(self.n_lags * size, limits.VALUES, "those k times n_lags", remedy)
        if self._k_limit * self.spacing * size < 4 * np.pi:
            raise InputError(
                f"k_max is {self._k_limit:g}, which leaves no power; raise it."
            )
        if not self.pair_counts.all():
            lag = int(np.argmin(self.pair_counts))
            raise InputError(
                f"no two good pixels of a sightline are {lag} apart; lower n_lags to {lag}."
            )

    @property
    def step(self) -> float:
        return self.spacing

    @property
    def extent(self) -> float:
        return self.spacing * max(line.n_pixels for line in self.sightlines)

    @cached_property
    def pair_counts(self) -> Array:
        pairs = [line.count * lag_sums(line.good, self.n_lags) for line in self.sightlines]
        return read_only(np.rint(np.sum(pairs, axis=0)))

    @cached_property
    def wavenumbers(self) -> Array:
        return read_only(np.tile(self._k_nodes, self._redshift_grid[1].shape[1]))

    @cached_property
    def redshifts(self) -> Array | None:
        nodes = self._redshift_grid[0]
        return None if nodes is None else read_only(np.repeat(nodes, len(self._k_nodes)))

    def expected_xi(self, mode_powers: Array) -> Array:
        xi_per_power, noise_xi = self._window
        return mode_powers.dot(xi_per_power) + noise_xi

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        return in_row_blocks(
            lambda powers: self._simulate(powers, rng),
            mode_powers,
            rows=2**17 // self._longest_size,
        )

    def to_options(self) -> dict[str, Any]:
        lines = [line.to_options() for line in self.sightlines]
        return super().to_options() | {"sightlines": lines}

    @cached_property
    def _window(self) -> tuple[Array, Array]:
        """The matrix that turns P into the mean ξ, and what the noise adds to it."""
        z_weights, how = self._redshift_grid[1], {"remove_mean": self.remove_mean}
        signal = np.zeros((z_weights.shape[1], len(self._k_nodes), self.n_lags))
        noise = np.zeros(self.n_lags)
        for line, weights in zip(self.sightlines, z_weights, strict=True):
            response = signal_response(line.good, self.n_lags, _size(line), **how)
            response = self._wave_variances(line).T @ response
            signal += line.count * weights[:, None, None] * response
            noise += line.count * noise_response(line.good, line.sigma, self.n_lags, **how)
        pixels = self.pair_counts[0]
        return signal.reshape(-1, self.n_lags) / pixels, noise / pixels

    def _simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """One ξ for each row, from pixels that are sums of waves with random amplitudes."""
        sums, z_weights = np.zeros((len(mode_powers), self.n_lags)), self._redshift_grid[1]
        if (mode_powers == mode_powers[:1]).all():
            mode_powers = mode_powers[:1]
        by_redshift = mode_powers.reshape(len(mode_powers), z_weights.shape[1], -1)
        for line, weights in zip(self.sightlines, z_weights, strict=True):
            variances = (self._wave_variances(line) @ (weights @ by_redshift).T).T
            # Interpolation can take a vanishing power just below zero.
            amplitudes, n = np.sqrt(np.maximum(variances, 0)) / 2, line.n_pixels
            for _ in range(line.count):
                waves = rng.standard_normal((2, len(sums), _size(line)))
                waves *= amplitudes
                pixels = fft.dct(waves[0], overwrite_x=True)[:, :n]
                pixels[:, 1:] += fft.dst(waves[1], overwrite_x=True)[:, : n - 1]
                if line.sigma.any():
                    pixels += line.sigma * rng.standard_normal(pixels.shape)
                sums += masked_lag_sums(
                    pixels, line.good, self.n_lags, remove_mean=self.remove_mean
                )
        return sums / self.pair_counts[0]

    def _wave_variances(self, line: Sightline) -> sparse.csr_array:
        """The matrix from P at the nodes to the variance of each wave in the pixels."""
        key = _size(line), line.resolution
        matrix = self._cache[key] if key in self._cache else self._fold(*key)
        if len(self._cache) < 256:  # a survey may have more resolutions than memory
            self._cache[key] = matrix
        return matrix

    @cached_property
    def _cache(self) -> dict[tuple[int, float], sparse.csr_array]:
        return {}

    def _fold(self, size: int, resolution: float) -> sparse.csr_array:
        """Smooth P on a fine grid, and add each k to the wave that it is an alias of."""
        dk = np.pi / (size * self.spacing)
        index = np.arange(math.ceil(self._k_limit / dk - 1e-9))
        k, wave = dk * (index + 0.5), index % (2 * size)
        width = np.minimum(self._k_limit - dk * index, dk)  # the last cell may be cut
        window = np.sinc(k * self.spacing / (2 * np.pi))
        if not self.pixel_window:  # leave only the average over `rebin` point samples
            window /= np.sinc(k * self.spacing / (2 * np.pi * self.rebin))
        weights = width / np.pi * window**2 * np.exp(-((k * resolution) ** 2))
        fold = sparse.csr_array(
            (weights, (np.minimum(wave, 2 * size - 1 - wave), index)), (size, len(k))
        )
        return fold @ local_cubics(np.log(self._k_nodes), np.log(k))

    @cached_property
    def _longest_size(self) -> int:
        return max(map(_size, self.sightlines))

    @cached_property
    def _k_limit(self) -> float:
        nyquist = np.pi * self.rebin / self.spacing
        resolutions = [line.resolution for line in self.sightlines]
        if self.k_max or not (self.pixel_window or any(resolutions)):
            return self.k_max or nyquist
        # At 6 / σ, the resolution has taken all but exp(-36) of the power.
        return min(_SMOOTH_REACH * nyquist, 6 / max(min(resolutions), 1e-300))

    @property
    def _zones(self) -> int:
        """How many times the range of k spans that of the pixels' own frequencies."""
        return math.ceil(min(self._k_limit * self.spacing / np.pi, 1e18))

    @cached_property
    def _k_nodes(self) -> Array:
        lowest = np.pi / (2 * self._longest_size * self.spacing)
        steps = math.ceil(math.log(self._k_limit / lowest) / _K_STEP)
        return np.geomspace(lowest, self._k_limit, steps + 1)

    @cached_property
    def _redshift_grid(self) -> tuple[Array | None, Array]:
        """The redshifts at which P is needed, and each sightline's weights on them."""
        if self.sightlines[0].z is None:
            return None, np.ones((len(self.sightlines), 1))
        z = np.array([line.z for line in self.sightlines], dtype=np.float64)
        distinct, u = np.unique(z), np.log1p(z)
        count = max(4, math.ceil(np.ptp(u) / _Z_STEP) + 1)
        if len(distinct) <= count:
            return distinct, (z[:, None] == distinct).astype(np.float64)
        nodes = np.linspace(u.min(), u.max(), count)
        return np.expm1(nodes), local_cubics(nodes, u).toarray()


def _size(line: Sightline) -> int:
    """How many waves make up a sightline. They repeat after twice as many pixels."""
    return fft.next_fast_len(max(2 * line.n_pixels, 128), real=True)


def _read_sightlines(entries: Any) -> tuple[Sightline, ...]:
    example = "{n_pixels: 64, noise: 0.1}"
    lines = []
    for number, entry in enumerate(options.sequence(entries, "sightlines", f"[{example}]")):
        if not isinstance(entry, Sightline):
            with naming(f"sightlines[{number}]"):
                given = options.mapping(entry, "it", example)
                entry = options.build(Sightline, given, "option")
        lines.append(entry)
    if not lines:
        raise InputError(f"sightlines is empty; list at least one, such as {example}.")
    if len({line.z is None for line in lines}) > 1:
        raise InputError("only some sightlines have a z; give one to all or to none.")
    return tuple(lines)
