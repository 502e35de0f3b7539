"""The paper's periodic field in one, two or three dimensions: its modes and estimator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Indices, in_row_blocks, read_only
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import ExactLikelihood, SpectralField
from qg_likelihood.fields.lags import LagField, checked_estimate, lags_within


@dataclass(frozen=True, eq=False)
class FourierModes:
    """ξ as a sum of independent modes, which is what makes a periodic field tractable.

        ξ_m = Σ_n P_n `xi0_per_power`[n] `cosines`[n, m].

    P_n is the mean power of `shapes`[n] Fourier modes that ξ cannot tell apart, so it is
    a gamma variable of that shape. In the paper's field every shape is 1, so that P_n is
    an exponential variable (its equation 17) and the sum is its equation 18.
    """

    cosines: Array
    xi0_per_power: Array
    shapes: Array

    @cached_property
    def xi_per_power(self) -> Array:
        """The matrix that turns powers (rows) into ξ (columns)."""
        return read_only(self.xi0_per_power[:, None] * self.cosines)

    @cached_property
    def scatter_per_power(self) -> Array:
        """Times the powers, row by row, this is a B whose Bᵀ B is the covariance of ξ."""
        return read_only(self.xi_per_power / np.sqrt(self.shapes)[:, None])

    def means(self, mode_powers: Array) -> Array:
        """What each mode adds to ξ0 on average. In the paper's field, 2 P(k_n) / L."""
        return self.xi0_per_power * mode_powers

    def covariance_root(self, mode_powers: Array) -> Array:
        """B, such that the covariance of the measured ξ is Bᵀ B."""
        return mode_powers[..., None] * self.scatter_per_power

    def draw(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """The powers in one realisation of the field, for each row of their means."""
        return rng.gamma(self.shapes, mode_powers / self.shapes)

    def likelihood(self, drawn: Array) -> ExactLikelihood:
        """The likelihood of rows of drawn powers P̂, up to a constant for each row.

        log L = -Σ_n g_n (log P_n + P̂_n / P_n),    for shapes g_n.
        """
        totals = self.shapes * drawn

        def given_theories(powers: Array) -> Callable[[Indices], Array]:
            usable = (powers.min(axis=1) >= 0) & (powers.max(axis=1) > 0)
            usable &= powers.max(axis=1) < np.inf
            # A mode without power gets a trace of it, which only adds a constant.
            rates = 1 / np.maximum(np.where(usable[:, None], powers, 1.0), 1e-200)
            log_rates = np.where(usable, np.log(rates) @ self.shapes, -np.inf)
            return lambda trials: log_rates - totals[trials] @ rates.T

        return given_theories

    def first(self, n_lags: int) -> "FourierModes":
        """The same modes, at fewer lags."""
        return FourierModes(self.cosines[:, :n_lags], self.xi0_per_power, self.shapes)


@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodicField(LagField, SpectralField):
    """A Gaussian, periodic, noise-free field with `n_grid` points along each axis.

    The estimator is the mean of g(x) g(x + m Δx) over all points, over the `dims` axes,
    and over `count` independent fields. With k = 2π n / L for integer vectors n,

        ξ_m = L^-d Σ_n P_n (1/d) Σ_i cos(2π m n_i / N).

    The zero mode carries no power, nor does any mode at an axis's Nyquist frequency.
    """

    kind: ClassVar[str] = "periodic"
    default_realisations: ClassVar[int] = 400_000
    length: float
    n_grid: int
    dims: int = 1
    count: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        options.set_frozen(
            self,
            length=options.positive(self.length, "length"),
            n_grid=options.whole(self.n_grid, "n_grid", 7),
            dims=options.whole(self.dims, "dims", 1),
            count=options.whole(self.count, "count", 1),
        )
        if self.dims > 3:
            raise InputError(f"dims must be 1, 2 or 3, not {self.dims}.")
        if self.n_lags > self._highest + 1:
            raise InputError(
                f"n_lags is {self.n_lags}, but a periodic field of {self.n_grid} points "
                f"holds nothing new after {self._highest + 1} lags. Lower n_lags to that."
            )
        size, remedy = self._n_modes, "Lower n_grid."
        limits.check(size, limits.MODES, "the distinct modes of the field", remedy)
        limits.check(size * self.n_lags, limits.VALUES, "its modes times n_lags", remedy)
        limits.check(self.count, limits.MODES, "count", "Use a Gaussian likelihood.")

    @property
    def _highest(self) -> int:
        """The highest frequency along an axis that carries power."""
        return (self.n_grid - 1) // 2

    @property
    def _n_modes(self) -> int:
        return math.comb(self._highest + self.dims, self.dims) - 1

    @cached_property
    def _frequencies(self) -> NDArray[np.intp]:
        """A row 0 <= n_1 <= .. <= n_d for each set of modes that ξ cannot tell apart."""
        rows = combinations_with_replacement(range(self._highest + 1), self.dims)
        return np.fromiter(chain.from_iterable(rows), np.intp).reshape(-1, self.dims)[1:]

    @property
    def step(self) -> float:
        return self.length / self.n_grid

    @property
    def extent(self) -> float:
        return self.length

    @property
    def n_free(self) -> int:
        return min(self.n_lags, self._n_modes)

    @cached_property
    def wavenumbers(self) -> Array:
        norms = np.linalg.norm(self._frequencies, axis=1)
        return read_only(norms * (2 * np.pi / self.length))

    @cached_property
    def modes(self) -> FourierModes:
        n = self._frequencies
        phase = np.outer(np.arange(self._highest + 1), np.arange(self.n_lags))
        table = np.cos(2 * np.pi * (phase % self.n_grid) / self.n_grid)
        # Each row stands for every order and every sign of its frequencies.
        repeats = (np.diff(n, axis=1) == 0).sum(axis=1)
        orders = math.factorial(self.dims) / np.array([1, 2, 6])[repeats]
        vectors = orders * 2.0 ** np.count_nonzero(n, axis=1)
        return FourierModes(
            cosines=read_only(table[n].mean(axis=1)),
            xi0_per_power=read_only(vectors / self.length**self.dims),
            shapes=read_only(self.count * vectors / 2),  # n and -n are one mode
        )

    def expected_xi(self, mode_powers: Array) -> Array:
        return mode_powers.dot(self.modes.xi_per_power)

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        return in_row_blocks(
            lambda powers: self.expected_xi(self.modes.draw(powers, rng)),
            mode_powers,
            rows=2**22 // self._n_modes,
        )

    def simulate_trials(
        self, mode_powers: Array, rng: np.random.Generator
    ) -> tuple[Array, ExactLikelihood]:
        drawn = self.modes.draw(mode_powers, rng)
        return self.expected_xi(drawn), self.modes.likelihood(drawn)

    def invertible(self) -> Self | None:
        possible = self.dims == 1 and self._highest < limits.LAGS
        return self.with_lags(self._highest + 1) if possible else None

    def to_options(self) -> dict[str, Any]:
        block = super().to_options()
        if self.count == 1:
            del block["count"]
        return block

    @property
    def fingerprint(self) -> bytes:
        # The arrays tell the rest. Chains that are to be resumed have recorded this hash.
        return np.array(self.length, "<f8").tobytes()


def periodic_xi(g: Array, n_lags: int, dims: int) -> Array:
    """The mean of g(x) g(x + m Δx) over the points and the last `dims` axes, wrapped round.

    For a line of N points, it is the paper's equation A.1: ξ_m = Σ_i g_i g_(i+m) / N.
    """
    axes = tuple(range(-dims, 0))
    power = sum(
        np.moveaxis(np.abs(fft.rfft(g, axis=axis)) ** 2, axis, -1).mean(axis=axes[:-1])
        for axis in axes
    )
    return fft.irfft(power, n=g.shape[-1])[..., :n_lags] / (dims * g.shape[-1])


def xi_of_boxes(values: Array, n_lags: int, dims: int, *, remove_mean: bool) -> Array:
    """The estimator of the field kind ``periodic``."""
    n_grid, axes = values.shape[-1], tuple(range(-dims, 0))
    if set(values.shape[-dims:]) != {n_grid}:
        raise InputError(
            f"a periodic field needs the same number of points along each of its {dims} "
            f"axes, and this one has shape {values.shape}."
        )
    if masked := int(np.sum(~np.isfinite(values))):
        raise InputError(
            f"a periodic field cannot be masked, and {masked} pixel(s) are not finite. "
            f"Measure it as non-periodic series."
        )
    n_lags = lags_within(n_lags, n_grid)
    with np.errstate(all="ignore"):
        if remove_mean:
            values = values - values.mean(axis=axes, keepdims=True)
        if n_grid % 2 == 0:
            modes = fft.rfftn(values, axes=axes)
            for axis in axes:
                np.moveaxis(modes, axis, 0)[n_grid // 2] = 0
            values = fft.irfftn(modes, values.shape[-dims:], axes=axes)
        xi = periodic_xi(values, n_lags, dims).reshape(-1, n_lags).mean(axis=0)
    return checked_estimate(xi)


def rebinned_boxes(boxes: Array, factor: int) -> Array:
    """The means of `factor` points along each axis of a stack of boxes."""
    shape = boxes.shape[1:]
    if any(size % factor for size in shape):
        raise InputError(f"--rebin {factor} does not divide the shape {shape}.")
    groups = [part for size in shape for part in (size // factor, factor)]
    return boxes.reshape(-1, *groups).mean(axis=tuple(range(2, 2 * len(shape) + 1, 2)))
