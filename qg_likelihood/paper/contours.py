"""A simulated two-dimensional distribution, to hold approximations against."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.methods import integrated_difference
from qg_likelihood.methods.binning import bin_centres, central_edges
from qg_likelihood.plots.style import RED

ENCLOSED = (0.99, 0.95, 0.8, 0.5, 0.2)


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

    def compare(self, ax: Any, cells: Array, label: str) -> float:
        """Draw both sets of contours at the same heights, and return Δ_int."""
        levels = contour_levels(self.cells, ENCLOSED)
        for values, colour, style, name in (
            (self.cells, "black", "-", "simulation"),
            (cells, RED, "--", label),
        ):
            centres = map(bin_centres, self.edges)
            ax.contour(
                *centres, values.T, levels, colors=colour, linestyles=style, linewidths=1
            )
            ax.plot([], [], color=colour, ls=style, lw=1, label=name)
        ax.set(xlabel=self.labels[0], ylabel=self.labels[1])
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return integrated_difference(self.cells, cells)


def contour_levels(cells: Array, enclosed: tuple[float, ...]) -> Array:
    """The heights of the contours that enclose these shares of the total."""
    heights = np.sort(cells, axis=None)[::-1]
    return heights[np.searchsorted(np.cumsum(heights) / heights.sum(), enclosed)]
