"""How ξ is measured. To add a kind, write a `Field` and list it in `FIELDS`."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood import options
from qg_likelihood.arrays import Array, read_only
from qg_likelihood.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Field(ABC):
    """A geometry and an estimator. Fields are immutable and can be dictionary keys."""

    kind: ClassVar[str]
    length: float
    n_lags: int

    @property
    @abstractmethod
    def separations(self) -> Array:
        """The separation at each lag, zero first."""

    @property
    @abstractmethod
    def wavenumbers(self) -> Array:
        """The k at which the field needs P(k)."""

    @property
    @abstractmethod
    def xi_per_power(self) -> Array:
        """The matrix that turns P at `wavenumbers` (rows) into ξ (columns)."""

    @property
    @abstractmethod
    def free_lags(self) -> int:
        """How many lags can vary before the earlier ones determine the rest."""

    @abstractmethod
    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """Draw one measured ξ for each row of `mode_powers`."""

    @property
    def independent_lags(self) -> int:
        """How many of the `n_lags` in use are not determined by earlier ones."""
        return min(self.n_lags, self.free_lags)

    def expected_xi(self, mode_powers: Array) -> Array:
        """The mean of the measured ξ, given P at `wavenumbers` on the last axis."""
        return mode_powers.dot(self.xi_per_power)

    def with_lags(self, n_lags: int) -> Self:
        """The same field, measured at ξ_0 .. ξ_(n_lags-1)."""
        return dataclasses.replace(self, n_lags=n_lags)

    def to_options(self) -> dict[str, Any]:
        """The ``field`` block of a calibration input."""
        block = {"kind": self.kind, **dataclasses.asdict(self)}
        del block["n_lags"]
        return block


@dataclass(frozen=True, kw_only=True)
class PeriodicField(Field):
    """The paper's field: Gaussian, periodic, noise-free, on `n_grid` points in a line.

    The estimator is ξ_m = Σ_i g_i g_(i+m) / N. The zero mode and the Nyquist mode carry
    no power, so ξ_m = (2 / L) Σ_n P_n cos(2π m n / N) over the modes 0 < n < N/2, and
    each P_n is an exponential variable of mean P(k_n).
    """

    kind: ClassVar[str] = "periodic"
    n_grid: int
    dims: int = 1

    def __post_init__(self) -> None:
        for name, minimum in ("n_grid", 7), ("n_lags", 1), ("dims", 1):
            value = options.whole(getattr(self, name), name, minimum)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "length", options.real(self.length, "length"))
        if self.length <= 0:
            raise InputError(f"length must be positive, not {self.length}.")
        if self.dims != 1:
            raise InputError(f"dims is {self.dims}, but only dims: 1 is supported.")
        if self.n_lags > self.free_lags + 1:
            raise InputError(
                f"n_lags is {self.n_lags}, but a periodic field of {self.n_grid} points "
                f"holds nothing new after {self.free_lags + 1} lags. Lower n_lags to that."
            )

    @property
    def free_lags(self) -> int:
        return (self.n_grid - 1) // 2  # one for each mode

    @cached_property
    def separations(self) -> Array:
        return read_only(
            np.arange(self.n_lags, dtype=np.float64) * (self.length / self.n_grid)
        )

    @cached_property
    def wavenumbers(self) -> Array:
        return read_only(
            np.arange(1, self.free_lags + 1, dtype=np.float64) * (2 * np.pi / self.length)
        )

    @cached_property
    def cosines(self) -> Array:
        """cos(k_n x_m), with a row for each mode and a column for each lag."""
        phase = np.outer(np.arange(1, self.free_lags + 1), np.arange(self.n_lags))
        return read_only(np.cos(2 * np.pi * (phase % self.n_grid) / self.n_grid))

    @cached_property
    def xi_per_power(self) -> Array:
        return read_only(2 / self.length * self.cosines)

    def mode_means(self, mode_powers: Array) -> Array:
        """What each mode adds to ξ0 on average: μ_n = 2 P(k_n) / L."""
        return 2 / self.length * mode_powers

    def covariance_root(self, mode_powers: Array) -> Array:
        """B, such that the covariance of the measured ξ is Bᵀ B."""
        return mode_powers[:, None] * self.xi_per_power

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        return self.expected_xi(rng.exponential(mode_powers))


FIELDS = {field.kind: field for field in (PeriodicField,)}


def field_from_options(block: Any, n_lags: Any) -> PeriodicField:
    """Build a field from the ``field`` block of a calibration input."""
    given = options.mapping(block, "field", "{kind: periodic, n_grid: 64, length: 100.0}")
    kind = FIELDS[options.choice(given.pop("kind", "periodic"), FIELDS, "field kind")]
    known = [f for f in dataclasses.fields(kind) if f.name != "n_lags"]
    options.check_keys(
        given,
        "field option",
        required=[f.name for f in known if f.default is dataclasses.MISSING],
        optional=[f.name for f in known if f.default is not dataclasses.MISSING],
    )
    return kind(n_lags=n_lags, **given)
