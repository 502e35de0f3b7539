"""ξ as a sum of independent modes, which is what makes a periodic field tractable."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qg_likelihood._support.arrays import Array, Indices, read_only
from qg_likelihood.fields.base import ExactLikelihood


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

    def likelihood(self, drawn: Array) -> ExactLikelihood:
        """The likelihood of rows from `draw`, up to a constant for each."""
        totals = self.shapes * drawn

        def given_theories(powers: Array) -> Callable[[Indices], Array]:
            usable = (powers.min(axis=1) >= 0) & (powers.max(axis=1) > 0)
            usable &= powers.max(axis=1) < np.inf
            # A mode without power gets a trace of it, which only adds a constant.
            rates = 1 / np.maximum(np.where(usable[:, None], powers, 1.0), 1e-200)
            log_rates = np.where(usable, np.log(rates) @ self.shapes, -np.inf)
            return lambda trials: log_rates - totals[trials] @ rates.T

        return given_theories

    def first(self, n_lags: int) -> "Modes":
        """The same modes, at fewer lags."""
        return Modes(self.cosines[:, :n_lags], self.xi0_per_power, self.shapes)
