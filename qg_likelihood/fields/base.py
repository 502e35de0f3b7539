"""What every kind of field provides."""

import dataclasses
import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood import limits, options
from qg_likelihood.arrays import Array, read_only
from qg_likelihood.modes import Modes


def lag_count(n_lags: Any) -> int:
    """The option ``n_lags``, checked."""
    count = options.whole(n_lags, "n_lags", 1)
    limits.check(count, limits.LAGS, "n_lags", "Rebin, or use fewer lags.")
    return count


@dataclass(frozen=True, kw_only=True, eq=False)
class Field(ABC):
    """A geometry and an estimator. Fields are immutable and can be dictionary keys.

    A subclass is a dataclass whose attributes are its options in a calibration input.
    """

    kind: ClassVar[str]
    #: How many realisations a calibration draws, unless it is told.
    default_realisations: ClassVar[int] = 20_000
    n_lags: int

    def __post_init__(self) -> None:
        options.settle(self, n_lags=lag_count(self.n_lags))

    @property
    @abstractmethod
    def step(self) -> float:
        """The separation between one lag and the next."""

    @property
    @abstractmethod
    def extent(self) -> float:
        """The length L, for a spectrum that is normalised by it."""

    @property
    @abstractmethod
    def wavenumbers(self) -> Array:
        """The k at which the field needs P(k)."""

    @property
    def redshifts(self) -> Array | None:
        """The redshift that goes with each of the `wavenumbers`, if the field has any."""
        return None

    @property
    def modes(self) -> Modes | None:
        """The independent modes that ξ is a sum of, one for each wavenumber, if it is."""
        return None

    @abstractmethod
    def expected_xi(self, mode_powers: Array) -> Array:
        """The mean of the measured ξ, given P at `wavenumbers` on the last axis."""

    @abstractmethod
    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """Draw one measured ξ for each row of `mode_powers`."""

    @cached_property
    def separations(self) -> Array:
        """The separation at each lag, zero first."""
        return read_only(np.arange(self.n_lags, dtype=np.float64) * self.step)

    @property
    def independent_lags(self) -> int:
        """How many of the `n_lags` in use are not determined by earlier ones."""
        return self.n_lags

    @property
    def pair_counts(self) -> Array | None:
        """The pairs of pixels at each lag, if ξ is not simply the mean over them."""
        return None

    def caveat(self, mode_powers: Array) -> str | None:
        """A warning for a user who calibrates with this spectrum, if one is due."""
        return None

    def invertible(self) -> Self | None:
        """The same field with so many lags that ξ determines the powers, if it can."""
        return None

    def with_lags(self, n_lags: int) -> Self:
        """The same field, measured at ξ_0 .. ξ_(n_lags-1)."""
        return self if n_lags == self.n_lags else dataclasses.replace(self, n_lags=n_lags)

    def to_options(self) -> dict[str, Any]:
        """The ``field`` block of a calibration input."""
        names = (f.name for f in dataclasses.fields(self) if f.name != "n_lags")
        return {"kind": self.kind, **{name: getattr(self, name) for name in names}}

    @property
    def fingerprint(self) -> bytes:
        """What a bundle's `content_hash` takes from its field."""
        return self._digest

    # A theory looks its fields up at each step, and a field may list a million pixels.
    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(json.dumps(self.to_options()).encode()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Field):
            return NotImplemented
        return self._digest == other._digest and self.n_lags == other.n_lags

    def __deepcopy__(self, memo: object) -> Self:
        return self
