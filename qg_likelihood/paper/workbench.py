"""What several figures share: simulations, each made on first use, and contours."""

import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood import methods
from qg_likelihood._support.arrays import Array
from qg_likelihood.fields import PeriodicField
from qg_likelihood.methods import integrated_difference
from qg_likelihood.methods.conditional import bin_centres, central_edges
from qg_likelihood.model import XiModel
from qg_likelihood.plots.style import RED, figure
from qg_likelihood.transform import xi_to_y

REALISATIONS = 400_000  # as in the paper

ENCLOSED = (0.99, 0.95, 0.8, 0.5, 0.2)


@dataclass(frozen=True)
class Realisations:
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
    ) -> Realisations:
        field = methods.periodic_field(n_grid, 100.0, n_grid // 2)
        powers = XiModel(field).mode_powers(A=1.0, k0=k0)
        rng = self.rng(f"{n_grid} {k0} {count} {sampling}")
        xi = methods.simulate_xi(field, powers, count, rng=rng, sampling=sampling)
        return Realisations(field, powers, xi)

    @cached_property
    def main(self) -> Realisations:
        """Sections 2, 3 and 5: N = 32 and L k0 = 80."""
        return self.simulate(32, 0.8, REALISATIONS)

    @cached_property
    def appendix(self) -> Realisations:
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


class Histogram2D:
    """The probability in each cell, for a sample with two columns."""

    def __init__(self, sample: Array, labels: tuple[str, str], bins: int = 50) -> None:
        self.labels = labels
        self.edges = [central_edges(c, 5e-5, bins) for c in sample.T]
        self.cells = np.histogramdd(sample, self.edges)[0] / len(sample)

    def integrate(self, logpdf: Callable[[Array], Array]) -> Array:
        """The probability that a density puts in each cell, from 3 × 3 points in it."""
        fine = [bin_centres(np.linspace(e[0], e[-1], 3 * len(e) - 2)) for e in self.edges]
        density = np.exp(logpdf(np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1)))
        area = np.prod([e[1] - e[0] for e in self.edges])
        return density.reshape(len(self.cells), 3, -1, 3).mean(axis=(1, 3)) * area

    def compare(self, ax: Any, cells: Array, label: str, colour: str = RED) -> float:
        """Draw both sets of contours at the same heights, and return Δ_int."""
        levels = contour_levels(self.cells, ENCLOSED)
        for values, ink, style, name in (
            (self.cells, "black", "-", "simulation"),
            (cells, colour, "--", label),
        ):
            centres = map(bin_centres, self.edges)
            ax.contour(
                *centres, values.T, levels, colors=ink, linestyles=style, linewidths=1
            )
            ax.plot([], [], color=ink, ls=style, lw=1, label=name)
        ax.set(xlabel=self.labels[0], ylabel=self.labels[1])
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return integrated_difference(self.cells, cells)


def contour_levels(cells: Array, enclosed: tuple[float, ...]) -> Array:
    """The heights of the contours that enclose these shares of the total."""
    heights = np.sort(cells, axis=None)[::-1]
    return heights[np.searchsorted(np.cumsum(heights) / heights.sum(), enclosed)]
