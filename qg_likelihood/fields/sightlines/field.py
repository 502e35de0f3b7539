"""Non-periodic sightlines with gaps, noise, finite resolution and unknown trends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, as_finite, in_row_blocks, read_only
from qg_likelihood._support.files import find
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import Simulator, SpectralField
from qg_likelihood.fields.lags import LagField
from qg_likelihood.fields.sightlines import subsets
from qg_likelihood.fields.sightlines.estimator import lag_sums, trend_count
from qg_likelihood.fields.sightlines.geometry import (
    Sightline,
    SightlineTable,
    read_sightlines,
)
from qg_likelihood.fields.sightlines.lines import Lines
from qg_likelihood.fields.sightlines.waves import RESOLVED, Quadrature, wave_count

_SMOOTH_K_MAX = 32  # the default k_max of a smoothed field, in Nyquist frequencies
_QUICK_WINDOW = 100  # sightlines; for more, a bundle keeps the window

_MATTERS = 0.01  # the share of ξ0 beyond the default cut in k at which the user is told
_SILENCE = "Setting k_max silences this."


@dataclass(frozen=True, kw_only=True, eq=False)
class SightlinesField(LagField, SpectralField):
    """Independent sightlines through a Gaussian field, with pixels `spacing` apart.

    The estimator removes each sightline's trend, multiplies its pixels by their weights w,
    adds g_i g_(i+m) over all sightlines, and divides by Σ w². A masked pixel has w = 0.
    Before noise, the pixels have the covariance

        c(r) = (1/π) ∫ P(k, z) exp(-k² σ²) W²(k) cos kr dk,    0 < k < k_max,

    where σ is the resolution and W the window of a pixel. The expected ξ and the
    simulations take this integral with the same quadrature rule, so they agree exactly.

    Attributes
    ----------
    remove_mean, remove_slope
        What each sightline loses of the straight line that fits it best.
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
    remove_slope: bool = False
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
            sightlines=read_sightlines(self.sightlines),
        )
        self._check_size()
        if not self.pair_counts.all():
            lag = int(np.argmin(self.pair_counts))
            raise InputError(
                f"no two good pixels of a sightline are {lag} apart; lower n_lags to {lag}."
            )

    def _check_size(self) -> None:
        scale = self._survey.column("scale")
        if not 1e-100 < self.spacing * scale.min() <= self._unit < 1e100:
            raise InputError(f"spacing is {self.spacing:g}; use a unit nearer to it.")
        if scale.max() > 1e3 * scale.min():
            raise InputError("the scales differ over a thousand times; check their units.")
        pixels = int(self._survey.column("count") @ self._survey.column("n_pixels"))
        limits.check(pixels, limits.VALUES, "the pixels of all sightlines", "Rebin them.")
        size, split = wave_count(self._quadrature.longest), "split the longest sightline"
        terms = int(min(size * self._quadrature.k_max / np.pi, 1e18))
        limits.check(terms, limits.WAVES, "the k to sum over", f"Lower k_max, or {split}.")
        remedy = f"Lower n_lags, or {split}."
        limits.check(self.n_lags * size, limits.VALUES, "its waves times n_lags", remedy)
        if terms < 4:
            raise InputError(
                "k_max or the resolution leaves no power in the field; check its unit."
            )

    @property
    def step(self) -> float:
        return self.spacing

    @property
    def extent(self) -> float:
        return self._unit * self._quadrature.longest

    @property
    def is_weighted(self) -> bool:
        """Whether the pixels have weights, so that `pair_counts` is Σ w_i w_(i+m)."""
        return self._survey.is_weighted

    @property
    def n_good(self) -> int:
        """How many pixels are not masked."""
        survey = self._survey
        counts = survey.column("count").repeat(survey.column("n_pixels").astype(np.intp))
        return int(counts @ (survey.column("weights") > 0))

    @cached_property
    def pair_counts(self) -> Array:
        survey, pairs = self._survey, np.zeros(self.n_lags)
        for index, count in enumerate(survey.column("count")):
            pairs += count * lag_sums(survey.pixels("weights", index), self.n_lags)
        if not self.is_weighted:
            return read_only(np.rint(pairs))
        return read_only(np.where(pairs > 1e-14 * pairs[0], pairs, 0.0))

    @cached_property
    def wavenumbers(self) -> Array:
        k = self._quadrature.wavenumbers / self._unit
        return read_only(np.tile(k, self._lines.shape[0]))

    @cached_property
    def redshifts(self) -> Array | None:
        nodes = self._lines.redshift_grid[0]
        return None if nodes is None else read_only(np.repeat(nodes, self._lines.shape[1]))

    def expected_xi(self, mode_powers: Array) -> Array:
        """The mean of the measured ξ. It is infinite if the integral diverges at k = 0."""
        xi_per_power, noise_xi = self._window
        given = mode_powers.reshape(-1, self._lines.shape[1])
        if (powers := self._quadrature.with_lowest_k(given)) is given:
            return mode_powers.dot(xi_per_power) + noise_xi
        powers = powers.reshape(mode_powers.shape)
        diverges = np.isinf(powers).any(axis=-1, keepdims=True)
        xi = np.where(diverges, 0, powers).dot(xi_per_power) + noise_xi
        return np.where(diverges, np.inf, xi)

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        return in_row_blocks(
            lambda powers: self._lines.simulate(powers, rng) / self.pair_counts[0],
            mode_powers,
            rows=self._lines.rows_at_once,
        )

    def shortcut(self, mode_powers: Array) -> Simulator | None:
        """For a large survey, draw the scatter from `subsets` of its sightlines."""
        if sum(self._lines.counts) <= subsets.SIZE:
            return None
        typical = mode_powers.reshape(-1, len(self.wavenumbers)).mean(axis=0)
        plan = subsets.Subsets.plan(self._lines, typical)
        self.expected_xi(typical)  # or several threads would each compute the window

        def simulate(powers: Array, rng: np.random.Generator) -> Array:
            xi = plan.residuals(powers, rng) / self.pair_counts[0]
            xi += self.expected_xi(powers)
            if (outside := ~self.possible(xi)).any():  # rare, but not ruled out
                xi[outside] = self.simulate(powers[outside], rng)
            return xi

        return lambda powers, rng: in_row_blocks(
            lambda rows: simulate(rows, rng), powers, rows=subsets.ROWS
        )

    def caveat(self, mode_powers: Array) -> str | None:
        """A spectrum that still has power at the default cut needs a choice of k_max."""
        powers = self._lines.spectra(mode_powers[None])[0]
        if self.k_max:
            return None
        xi0 = self.expected_xi(mode_powers)[0]
        if not self._is_smooth:
            return _cut_at_nyquist(self._lines, powers, xi0)
        shares = powers * self._window[0][:, 0].reshape(powers.shape) / (xi0 or 1)
        return _cut_beyond_nyquist(self._lines, shares.sum(axis=0))

    def signal_variances(self, mode_powers: Array) -> Array:
        """Roughly, the ξ0 that each sightline alone would have without noise."""
        return subsets.signal_variances(self._lines, mode_powers)

    def with_aliases(self) -> Self:
        """The same field, as point samples of one with power far beyond the pixels."""
        if self.k_max or self._is_smooth:
            return self
        zones = min(256 * self.rebin, limits.WAVES // wave_count(self._quadrature.longest))
        return replace(self, k_max=float(f"{0.99 * zones * np.pi / self._unit:.3g}"))

    def with_lags(self, n_lags: int) -> Self:
        field = super().with_lags(n_lags)
        if field.n_lags < self.n_lags and "_window" in vars(self):
            field.adopt({k: v[..., :n_lags] for k, v in self._window_arrays().items()})
        return field

    def to_options(self) -> dict[str, Any]:
        block, lines = super().to_options(), self.sightlines
        if not self.remove_slope:
            del block["remove_slope"]
        if isinstance(lines, SightlineTable):
            return block | {"sightlines": dict(lines.columns)}
        return block | {"sightlines": [line.to_options() for line in lines]}

    @classmethod
    def with_files_read(cls, block: dict[str, Any], folder: Path) -> dict[str, Any]:
        if not isinstance(name := block.get("sightlines"), str | Path):
            return block
        survey = SightlineTable.read(find(name, "file of sightlines", beside=folder))
        return block | {"sightlines": survey.columns}

    def to_files(self, stem: str) -> tuple[dict[str, Any], dict[str, bytes]]:
        if not isinstance(self.sightlines, SightlineTable):
            return super().to_files(stem)
        name = f"{stem}.sightlines.npz"
        return self.to_options() | {"sightlines": name}, {name: self.sightlines.to_bytes()}

    def costly_arrays(self) -> dict[str, Array]:
        return self._window_arrays() if len(self.sightlines) > _QUICK_WINDOW else {}

    def adopt(self, arrays: Mapping[str, Array]) -> None:
        if not arrays:
            return
        signal, noise = (as_finite(arrays[name], name) for name in ("window", "noise_xi"))
        if (*signal.shape, *noise.shape) != (len(self.wavenumbers), *[self.n_lags] * 2):
            raise InputError("its window does not fit its sightlines.")
        options.set_frozen(self, _window=(np.ascontiguousarray(signal), noise))

    def _window_arrays(self) -> dict[str, Array]:
        return dict(zip(("window", "noise_xi"), self._window, strict=True))

    @cached_property
    def _window(self) -> tuple[Array, Array]:
        """The matrix that turns P into the mean ξ, and what the noise adds to it."""
        signal, noise = self._lines.window()
        return signal / self.pair_counts[0], noise / self.pair_counts[0]

    @cached_property
    def _survey(self) -> SightlineTable:
        return SightlineTable.of(self.sightlines)

    @cached_property
    def _lines(self) -> Lines:
        return Lines(
            survey=self._survey,
            quadrature=self._quadrature,
            unit=self._unit,
            n_lags=self.n_lags,
        )

    @cached_property
    def _unit(self) -> float:
        """The widest pixel, in the unit of 1/k."""
        return self.spacing * float(self._survey.column("scale").max())

    @property
    def _is_smooth(self) -> bool:
        return self.pixel_window or bool(self._survey.column("resolution").any())

    @cached_property
    def _quadrature(self) -> Quadrature:
        if self.k_max:
            own_k_max, k_max = np.inf, self.k_max * self._unit
        else:
            scale = self._survey.column("scale")
            own_k_max = np.pi * self.rebin * (_SMOOTH_K_MAX if self._is_smooth else 1)
            sharpest = self._survey.column("resolution").min() / self._unit
            k_max = min(
                own_k_max * (scale.max() / scale.min()), RESOLVED / max(sharpest, 1e-300)
            )
        return Quadrature(
            longest=int(self._survey.column("n_pixels").max()),
            k_max=k_max,
            own_k_max=own_k_max,
            pixel_window=self.pixel_window,
            rebin=self.rebin,
            n_trends=trend_count(self.remove_mean, self.remove_slope),
        )


def _cut_at_nyquist(lines: Lines, powers: Array, xi0: float) -> str | None:
    """A warning if the cut decides ξ0, for point samples.

    `powers` has a row for each redshift.
    """
    k = lines.quadrature.wavenumbers
    before, last = powers.mean(axis=0)[-2:]
    # Continued as a power law, it would add k P / π over (-slope - 1) to ξ0.
    with np.errstate(all="ignore"):
        slope = np.log(last / before) / np.log(k[-1] / k[-2])
    if not last or last * lines.quadrature.rebin / lines.unit < _MATTERS * xi0 * (
        -slope - 1
    ):
        return None
    return (
        "The spectrum is cut at the Nyquist frequency, where it still has power. That "
        "is right for a field that was made on this grid. For point samples of a "
        f"continuous field, set k_max far higher. {_SILENCE}"
    )


def _cut_beyond_nyquist(lines: Lines, shares: Array) -> str | None:
    """Likewise for a smoothed field. `shares` are the parts of ξ0 from each k."""
    quadrature = lines.quadrature
    k, nyquist = quadrature.wavenumbers, np.pi * quadrature.rebin
    # Each further octave would add less by the same factor as the last did.
    below = np.interp(np.log(k[-1] / np.array([4, 2, 1])), np.log(k), shares.cumsum())
    before, last = np.diff(below)
    if last > 1e-6 and last**2 > _MATTERS * (before - last):
        return (
            f"The spectrum is cut at k = {k[-1] / lines.unit:.3g}, where the resolution "
            f"and the pixels have not yet removed its power, so that cut decides xi0. "
            f"Check the unit of the resolution, or set k_max where the field's power "
            f"ends. {_SILENCE}"
        )
    plain = np.count_nonzero(lines.survey.column("resolution") == 0)
    aliased = shares[k > nyquist].sum()
    if plain and not quadrature.pixel_window and aliased > _MATTERS:
        return (
            f"Only some sightlines have a resolution, which moves the cut in k of all from "
            f"the Nyquist frequency to {k[-1] / lines.unit:.3g}. {aliased:.0%} of xi0 "
            f"comes from between the two. For a field that was made on this grid, set "
            f"k_max to {nyquist / lines.unit:.6g}. {_SILENCE}"
        )
    return None
