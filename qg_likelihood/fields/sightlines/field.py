"""Non-periodic sightlines with gaps, noise, finite resolution and unknown means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, in_row_blocks, read_only
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.lags import LagField
from qg_likelihood.fields.sightlines.estimator import (
    lag_sums,
    masked_lag_sums,
    noise_response,
)
from qg_likelihood.fields.sightlines.geometry import Sightline
from qg_likelihood.fields.sightlines.waves import Pixels, Waves, wave_count
from qg_likelihood.maths.splines import local_cubics

_Z_STEP = 0.04  # in log(1 + z), between the nodes at which the theory gives P
_SMOOTH_REACH = 32  # the default k_max of a smoothed field, in Nyquist frequencies


@dataclass(frozen=True, kw_only=True, eq=False)
class SightlinesField(LagField, SpectralField):
    """Independent sightlines through a Gaussian field, with pixels `spacing` apart.

    The estimator zeroes the masked pixels, adds g_i g_(i+m) over all sightlines, and
    divides by the number of good pixels. Before noise, the pixels have the covariance

        c(r) = (1/π) ∫ P(k, z) exp(-k² σ²) W²(k) cos kr dk,    0 < k < k_max,

    where σ is the resolution and W the window of a pixel. The expected ξ and the
    simulations take this integral with the same quadrature rule, so they agree exactly.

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
        options.set_frozen(
            self,
            spacing=options.positive(self.spacing, "spacing"),
            remove_mean=options.flag(self.remove_mean, "remove_mean"),
            pixel_window=options.flag(self.pixel_window, "pixel_window"),
            rebin=options.whole(self.rebin, "rebin", 1),
            k_max=None if self.k_max is None else options.positive(self.k_max, "k_max"),
            sightlines=_read_sightlines(self.sightlines),
        )
        self._check_size()
        if not self.pair_counts.all():
            lag = int(np.argmin(self.pair_counts))
            raise InputError(
                f"no two good pixels of a sightline are {lag} apart; lower n_lags to {lag}."
            )

    def _check_size(self) -> None:
        if not 1e-100 < self.spacing < 1e100:
            raise InputError(f"spacing is {self.spacing:g}; use a unit nearer to it.")
        pixels = sum(line.count * line.n_pixels for line in self.sightlines)
        limits.check(pixels, limits.VALUES, "the pixels of all sightlines", "Rebin them.")
        size, remedy = wave_count(self._pixels.longest), "or split the longest sightline."
        terms = int(min(size * self._pixels.k_max / np.pi, 1e18))
        limits.check(terms, limits.WAVES, "the k to sum over", f"Lower k_max, {remedy}")
        limits.check(
            self.n_lags * size,
            limits.VALUES,
            "its waves times n_lags",
            f"Lower n_lags, {remedy}",
        )
        if terms < 4:
            raise InputError(
                "k_max or the resolution leaves no power in the field; check its unit."
            )

    @property
    def step(self) -> float:
        return self.spacing

    @property
    def extent(self) -> float:
        return self.spacing * self._pixels.longest

    @cached_property
    def pair_counts(self) -> Array:
        pairs = [line.count * lag_sums(line.good, self.n_lags) for line in self.sightlines]
        return read_only(np.rint(np.sum(pairs, axis=0)))

    @cached_property
    def wavenumbers(self) -> Array:
        return read_only(
            np.tile(
                self._pixels.wavenumbers / self.spacing, self._redshift_grid[1].shape[1]
            )
        )

    @cached_property
    def redshifts(self) -> Array | None:
        nodes = self._redshift_grid[0]
        return (
            None
            if nodes is None
            else read_only(np.repeat(nodes, len(self._pixels.wavenumbers)))
        )

    def expected_xi(self, mode_powers: Array) -> Array:
        xi_per_power, noise_xi = self._window
        return mode_powers.dot(xi_per_power) + noise_xi

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        return in_row_blocks(
            lambda powers: self._simulate(powers, rng),
            mode_powers,
            rows=2**17 // wave_count(self._pixels.longest),
        )

    def to_options(self) -> dict[str, Any]:
        lines = [line.to_options() for line in self.sightlines]
        return super().to_options() | {"sightlines": lines}

    def with_aliases(self) -> Self:
        """The same field, as point samples of one with power far beyond the pixels."""
        if self.k_max or self._is_smooth:
            return self
        zones = min(256 * self.rebin, limits.WAVES // wave_count(self._pixels.longest))
        return replace(self, k_max=float(f"{0.99 * zones * np.pi / self.spacing:.3g}"))

    def caveat(self, mode_powers: Array) -> str | None:
        """A spectrum that is high at the Nyquist frequency needs a choice of k_max."""
        if self.k_max or self._is_smooth:
            return None
        xi0 = self.expected_xi(mode_powers)[0]
        k = self._pixels.wavenumbers
        before, last = mode_powers.reshape(-1, len(k)).mean(axis=0)[-2:]
        # Continued as a power law, it would add k P / π over (-slope - 1) to ξ0.
        with np.errstate(all="ignore"):
            slope = np.log(last / before) / np.log(k[-1] / k[-2])
        if not last or last * self.rebin / self.spacing < 0.01 * xi0 * (-slope - 1):
            return None
        return (
            "The spectrum is cut at the Nyquist frequency, where it still has power. That "
            "is right for a field that was made on this grid. For point samples of a "
            "continuous field, set k_max far higher. Setting k_max silences this."
        )

    @cached_property
    def _window(self) -> tuple[Array, Array]:
        """The matrix that turns P into the mean ξ, and what the noise adds to it."""
        z_weights, how = self._redshift_grid[1], {"remove_mean": self.remove_mean}
        signal = np.zeros((z_weights.shape[1], len(self._pixels.wavenumbers), self.n_lags))
        noise = np.zeros(self.n_lags)
        for line, weights in zip(self.sightlines, z_weights, strict=True):
            response = self._waves(line).response(line.good, self.n_lags, **how)
            signal += line.count * weights[:, None, None] * response
            noise += line.count * noise_response(line.good, line.sigma, self.n_lags, **how)
        pixels = self.pair_counts[0]
        return signal.reshape(-1, self.n_lags) / (pixels * self.spacing), noise / pixels

    def _simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        sums, z_weights = np.zeros((len(mode_powers), self.n_lags)), self._redshift_grid[1]
        if (mode_powers == mode_powers[:1]).all():
            mode_powers = mode_powers[:1]
        shape = len(mode_powers), z_weights.shape[1], len(self._pixels.wavenumbers)
        by_redshift = mode_powers.reshape(shape) / self.spacing
        for line, weights in zip(self.sightlines, z_weights, strict=True):
            waves, powers = self._waves(line), weights @ by_redshift
            for _ in range(line.count):
                pixels = waves.draw(powers, len(sums), rng)
                if line.sigma.any():
                    pixels += line.sigma * rng.standard_normal(pixels.shape)
                sums += masked_lag_sums(
                    pixels, line.good, self.n_lags, remove_mean=self.remove_mean
                )
        return sums / self.pair_counts[0]

    def _waves(self, line: Sightline) -> Waves:
        key = line.n_pixels, line.resolution / self.spacing
        waves = self._cache.get(key) or self._pixels.waves(*key)
        if len(self._cache) < 1024:  # a survey may have more than memory can hold
            self._cache[key] = waves
        return waves

    @cached_property
    def _cache(self) -> dict[tuple[int, float], Waves]:
        return {}

    @property
    def _is_smooth(self) -> bool:
        return self.pixel_window or any(line.resolution for line in self.sightlines)

    @cached_property
    def _pixels(self) -> Pixels:
        k_max = np.pi * self.rebin
        if self.k_max:
            k_max = self.k_max * self.spacing
        elif self._is_smooth:  # at 6 / σ, the resolution leaves only exp(-36) of the power
            sharpest = min(line.resolution for line in self.sightlines) / self.spacing
            k_max = min(_SMOOTH_REACH * k_max, 6 / max(sharpest, 1e-300))
        return Pixels(
            longest=max(line.n_pixels for line in self.sightlines),
            k_max=k_max,
            pixel_window=self.pixel_window,
            rebin=self.rebin,
        )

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
