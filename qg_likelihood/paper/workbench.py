"""The simulations that several figures share, each made on first use."""

import zlib
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood import methods
from qg_likelihood._support.arrays import Array
from qg_likelihood.fields import PeriodicField
from qg_likelihood.model import XiModel
from qg_likelihood.plots.style import figure
from qg_likelihood.transform import xi_to_y

REALISATIONS = 400_000


@dataclass(frozen=True)
class Sample:
    """Realisations of ξ for a Gaussian spectrum with A = 1, on a field of length 100."""

    field: PeriodicField
    powers: Array
    xi: Array

    @cached_property
    def y(self) -> Array:
        return xi_to_y(self.xi)

    @cached_property
    def mode_means(self) -> Array:
        """A row for each lag."""
        return methods.lag_mode_means(self.field, self.powers)


@dataclass(frozen=True)
class Workbench:
    """Where the figures go, and the seed that they all derive from."""

    folder: Path
    seed: int

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that no part depends on which others are made."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def simulate(
        self, n_grid: int, k0: float, count: int, sampling: str = "sobol"
    ) -> Sample:
        field = methods.periodic_field(n_grid, 100.0, n_grid // 2)
        powers = XiModel(field).mode_powers(A=1.0, k0=k0)
        rng = self.rng(f"{n_grid} {k0} {count} {sampling}")
        xi = methods.simulate_xi(field, powers, count, rng=rng, sampling=sampling)
        return Sample(field, powers, xi)

    @cached_property
    def main(self) -> Sample:
        """Sections 2, 3 and 5: N = 32 and L k0 = 80."""
        return self.simulate(32, 0.8, REALISATIONS)

    @cached_property
    def appendix(self) -> Sample:
        """Appendix B: L k0 = 100. Pseudo-random, so that standard errors hold."""
        return self.simulate(32, 1.0, 100_000, "random")

    def quasi_gaussian(self, n_lags: int, y_covariance: str) -> methods.QuasiGaussian:
        """The quasi-Gaussian of the main sample."""
        return methods.QuasiGaussian.from_samples(
            self.main.xi[:, :n_lags], self.main.mode_means[0], y_covariance=y_covariance
        )

    def figure(
        self, number: int, rows: int = 1, columns: int = 1, **grid: Any
    ) -> AbstractContextManager[Any]:
        """The axes of the paper's figure with this number."""
        size = (5.6, 4.4) if columns == 1 else (4.3 * columns, 1.3 + 2.6 * rows)
        path = self.folder / f"figure_{number:02d}.png"
        return figure(path, rows, columns, size=size, **grid)
