"""The monopole ξ(r) of one tracer in a volume."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.special import spherical_jn

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.binned.base import LONGEST_BIN, NOTABLE_SHIFT, BinnedField
from qg_likelihood.fields.binned.bins import Bins, checked_edges
from qg_likelihood.fields.binned.response import (
    MOST_KERNEL_VALUES,
    Response,
    Shells,
    interpolate,
    white_tail,
)
from qg_likelihood.maths.quadratic_forms import SurveyModes

_LOG_STEP = 0.01  # of the shells at low k


@dataclass(frozen=True, kw_only=True, eq=False)
class RadialField(BinnedField):
    """ξ_i = ∫ k² dk / 2π² P(k) j_i(k), with j0(kr) averaged over the bin's volume.

    Attributes
    ----------
    volume
        In the unit of the `edges`, cubed. It sets the number of modes, V k² dk / 2π².
    noise
        A white power, such as 1 / n for n galaxies in a unit volume.
    k_max
        Where the integral ends. By default it goes on until the smallest bin has converged.
    """

    kind: ClassVar[str] = "radial"
    volume: float
    edges: Any
    noise: float = 0.0
    k_max: float | None = None

    def __post_init__(self) -> None:
        options.set_frozen(
            self,
            volume=options.positive(self.volume, "volume"),
            edges=checked_edges(self.edges).tolist(),
            noise=options.not_negative(self.noise, "noise"),
            k_max=None if self.k_max is None else options.positive(self.k_max, "k_max"),
        )
        super().__post_init__()

    @cached_property
    def all_bins(self) -> Bins:
        return Bins.product([("xi", 1, 1)], np.array(self.edges))

    @property
    def noise_powers(self) -> Array:
        return np.array([self.noise])

    @property
    def extent(self) -> float:
        return self.volume ** (1 / 3)

    def caveat(self, mode_powers: Array) -> str | None:
        if self.edges[-1] > LONGEST_BIN * self.extent:
            return (
                f"The bins reach {self.edges[-1]:g}, which is far for a volume of "
                f"{self.volume:g}. Give both in the same unit of length."
            )
        shifts = self._variance_of_mean(mode_powers) / np.sqrt(self.variances(mode_powers))
        if shifts.max() <= NOTABLE_SHIFT:
            return None
        return (
            f"If the survey's own mean density was taken out of the data, that lowers "
            f"{self.bins.describe(int(shifts.argmax()))} by about {shifts.max():.1f} "
            f"sigma. A radial field does not model this integral constraint. Cut the "
            f"largest bins, or include it in your theory's get_xi."
        )

    def _variance_of_mean(self, mode_powers: Array) -> float:
        """∫ k² dk / 2π² P(k) [3 j1(kR) / kR]² + N / V, for a sphere of the volume."""
        shells = self._shells
        x = shells.k * (3 * self.volume / (4 * math.pi)) ** (1 / 3)
        window = shells.dof * (3 * spherical_jn(1, x) / x) ** 2
        return float(window @ shells.interpolation @ mode_powers + self.noise) / self.volume

    def _centres(self, edges: Array) -> Array:
        return (0.75 * np.diff(edges**4) / np.diff(edges**3))[:, 0]

    def _respond(self) -> Response:
        weights = self._shells.weights(taper=self.k_max is None)
        return Response.plain(self._interpolation[1], weights)

    def _find_modes(self, fiducial: Array | None) -> SurveyModes:
        """Bands of shells. White noise gives a bin the variance 2 N² / (V × its volume)."""
        shells, volumes = self._shells, 4 * math.pi / 3 * np.diff(self.all_bins.edges**3)
        whole = np.diag(1 / (self.volume * volumes[:, 0]))
        counted = (shells.kernels / shells.dof) @ shells.kernels.T
        silent = np.zeros((1, 1, shells.interpolation.shape[1]))
        tail = white_tail(whole, counted, silent, np.ones(1))
        return shells.bands(shells.band_starts()).joined(tail)

    @cached_property
    def _interpolation(self) -> tuple[Array, Array, sparse.csr_array]:
        """The shells' walls, the nodes, and the matrix from the nodes to the shells."""
        edges = self.all_bins.edges
        finest = min(edges[edges > 0].min(), 3 * np.diff(edges).min())
        walls = self._shell_walls(self.k_max or 100 / finest, len(edges))
        return walls, *interpolate((walls[1:] + walls[:-1]) / 2, self._table_range)

    @cached_property
    def _shells(self) -> Shells:
        edges, (walls, _, interpolation) = self.all_bins.edges, self._interpolation
        k = (walls[1:] + walls[:-1]) / 2
        density = k**2 * np.diff(walls) / (2 * math.pi**2)
        kernels = np.empty((len(edges), len(k)))
        for row, r in zip(kernels, edges[..., None], strict=True):
            inner, outer = r**2 * spherical_jn(1, k * r) / k
            row[:] = density * 3 * (outer - inner) / (r[1] ** 3 - r[0] ** 3)
        return Shells(k, self.volume * density, kernels, interpolation)

    def _shell_walls(self, k_max: float, n_bins: int) -> Array:
        """Even in log k at first, and then even in k, so as to follow every oscillation."""
        step = min(0.4 / self.edges[-1], k_max / 1000)
        remedy = "Set k_max lower, or leave out the smallest bins."
        limits.check(
            int(n_bins * k_max / step), MOST_KERNEL_VALUES, "bins times wavenumbers", remedy
        )
        # k = a log(1 + e^u) changes smoothly between them, as the midpoint rule needs.
        scale = step / _LOG_STEP
        end = k_max / scale + math.log(-math.expm1(-k_max / scale))
        return scale * np.logaddexp(0, np.arange(end, -14, -_LOG_STEP)[::-1])
