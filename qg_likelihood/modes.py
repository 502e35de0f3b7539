"""ξ as a sum of independent modes, which is what makes a periodic field tractable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qg_likelihood.arrays import Array, read_only


@dataclass(frozen=True, eq=False)
class Modes:
    """ξ_m = Σ_n P_n `xi0_per_power`[n] `cosines`[n, m], with independent P_n.

    P_n is the mean power of `shapes`[n] Fourier modes that ξ cannot tell apart, so it is
    a gamma variable of that shape. In the paper's field every shape is 1, and P_n is an
    exponential variable.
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

    def first(self, n_lags: int) -> "Modes":
        """The same modes, at fewer lags."""
        return Modes(self.cosines[:, :n_lags], self.xi0_per_power, self.shapes)
