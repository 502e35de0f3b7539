"""w(θ), γ_t(θ) and ξ±(θ) of any number of tracers, on any part of the sky."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.base import LONGEST_BIN, BinnedField
from qg_likelihood.fields.binned.bins import SPINS, Bins, checked_edges
from qg_likelihood.fields.binned.response import (
    MOST_KERNEL_VALUES,
    Grouping,
    Response,
    Shells,
)
from qg_likelihood.maths.wigner import ring_averages
from qg_likelihood.maths.wishart import Bands

#: Radians in each unit.
UNITS = {
    "arcmin": math.pi / 10800,
    "deg": math.pi / 180,
    "rad": 1.0,
    "arcsec": math.pi / 648000,
}
FULL_SKY = 4 * math.pi / UNITS["deg"] ** 2
_WIGNER = {"xi_plus": (2, 2), "xi_minus": (2, -2), "gamma_t": (2, 0), "w": (0, 0)}
_B_MODE_SIGN = {"xi_plus": 1.0, "xi_minus": -1.0}
_MOST_TRACERS = 30


@dataclass(frozen=True, kw_only=True)
class Tracer:
    """A map on the sky. Its noise is a white power per steradian, or follows from `n_eff`.

    `n_eff` is per arcmin². `sigma_e` is per component, and is 1 for counts of galaxies.
    """

    spin: int = 0
    noise: float | None = None
    n_eff: float | None = None
    sigma_e: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.spin not in (0, 2) or isinstance(self.spin, bool):
            raise InputError(f"spin must be 0 or 2, not {self.spin!r}.")
        checks = {
            "noise": options.not_negative,
            "n_eff": options.positive,
            "sigma_e": options.positive,
        }
        given = {
            k: check(v, k)
            for k, check in checks.items()
            if (v := getattr(self, k)) is not None
        }
        if "noise" in given and len(given) > 1:
            raise InputError("give either noise, or n_eff and sigma_e.")
        if self.sigma_e and not self.n_eff:
            raise InputError("sigma_e needs n_eff, the galaxies per arcmin².")
        if self.spin and self.n_eff and not self.sigma_e:
            raise InputError("with spin 2, n_eff needs sigma_e, the scatter per component.")
        name = None if self.name is None else str(self.name)
        options.set_frozen(self, spin=int(self.spin), name=name, **given)

    @classmethod
    def from_options(cls, block: Any) -> Self:
        """Read one entry of ``tracers``."""
        if isinstance(block, cls):
            return block
        example = "{spin: 2, n_eff: 1.2, sigma_e: 0.27}"
        return options.build(cls, options.mapping(block, "a tracer", example), "option")

    @property
    def noise_power(self) -> float:
        """The white power per steradian, of each of E and B for spin 2."""
        if self.n_eff is None:
            return self.noise or 0.0
        return (self.sigma_e or 1.0) ** 2 * UNITS["arcmin"] ** 2 / self.n_eff


def checked_tracers(value: Any) -> tuple[Tracer, ...]:
    """The option ``tracers``."""
    listed = options.sequence(
        [value] if isinstance(value, Mapping) else value, "tracers", "[{spin: 0}]"
    )
    if not listed:
        raise InputError("tracers is empty; list at least one, such as {spin: 0}.")
    limits.check(len(listed), _MOST_TRACERS, "tracers", "Merge some.")
    tracers = []
    for number, block in enumerate(listed, 1):
        with naming(f"tracer {number}"):
            tracers.append(Tracer.from_options(block))
    names = [tracer.name for tracer in tracers if tracer.name]
    if len(set(names)) < len(names):
        raise InputError("two tracers have the same name; rename one.")
    return tuple(tracers)


@dataclass(frozen=True, kw_only=True, eq=False)
class AngularField(BinnedField):
    """ξ_i = Σ_ℓ (2ℓ + 1) / 4π C_ℓ d_i(ℓ), with Wigner's d averaged over the bin's area.

    Attributes
    ----------
    area
        In square degrees. It sets the number of modes, f_sky (2ℓ + 1).
    edges, unit
        The bins of every statistic and pair.
    listed_bins
        In place of that product, the entries of a file, as `Bins.to_array` gives them.
    ell_max
        Where the sum ends. By default it goes on until the smallest bin has converged.
    """

    kind: ClassVar[str] = "angular"
    area: float
    unit: str = "arcmin"
    edges: Any = None
    tracers: tuple[Tracer, ...] = (Tracer(),)
    ell_max: int | None = None
    listed_bins: Array | None = None

    def __post_init__(self) -> None:
        area = options.positive(self.area, "area")
        if area > FULL_SKY + 1:
            raise InputError(
                f"area is {area:g}, but the sky has {FULL_SKY:.0f} square degrees."
            )
        options.choice(self.unit, UNITS, "unit")
        options.set_frozen(self, area=area, tracers=checked_tracers(self.tracers))
        if self.ell_max is not None:
            options.set_frozen(self, ell_max=options.whole(self.ell_max, "ell_max", 2))
        if self.listed_bins is not None:
            options.set_frozen(
                self, edges=None, listed_bins=as_finite(self.listed_bins, "listed_bins")
            )
        elif self.edges is None:
            raise InputError("the field option 'edges' is missing; add it.")
        else:
            options.set_frozen(self, edges=checked_edges(self.edges).tolist())
        if (widest := self.all_bins.edges.max()) * self.radians > math.pi * (1 + 1e-4):
            raise InputError(
                f"an edge of {widest:g} {self.unit} is over 180 degrees; check `unit`."
            )
        super().__post_init__()

    @property
    def radians(self) -> float:
        """One `unit` in radians."""
        return UNITS[self.unit]

    @cached_property
    def all_bins(self) -> Bins:
        if self.listed_bins is not None:
            return Bins.from_array(self.listed_bins)
        pairs = list(combinations_with_replacement(enumerate(self.tracers, 1), 2))
        blocks = [
            (statistic, a, b)
            for statistic, spins in SPINS.items()
            for (a, first), (b, second) in pairs
            if {first.spin, second.spin} == set(spins)
        ]
        return Bins.product(blocks, np.array(self.edges))

    @cached_property
    def noise_powers(self) -> Array:
        return np.array([[tracer.noise_power] for tracer in self.tracers])

    @property
    def extent(self) -> float:
        return math.sqrt(self.area) * UNITS["deg"]

    def caveat(self, mode_powers: Array) -> str | None:
        if (widest := self.bin_edges.max()) * self.radians <= LONGEST_BIN * self.extent:
            return None
        return (
            f"The bins reach {widest:g} {self.unit}, which is far for a survey of "
            f"{self.area:g} square degrees. Check `area` and `unit`."
        )

    def to_options(self) -> dict[str, Any]:
        tracers = [{"spin": t.spin} | options.changed(t) for t in self.tracers]
        return super().to_options() | {"tracers": tracers}

    def _centres(self, edges: Array) -> Array:
        low, high = edges.T[..., None]
        x, weights = np.polynomial.legendre.leggauss(8)
        theta = low + (high - low) * (1 + x) / 2
        weights = weights * np.sin(theta * self.radians)
        return (theta * weights).sum(axis=1) / weights.sum(axis=1)

    def _respond(self, shapes: Bins) -> Response:
        edges = np.minimum(shapes.edges * self.radians, math.pi)
        finest = min(edges[edges > 0].min(), 3 * np.diff(edges).min())
        ell_max = self.ell_max or max(math.ceil(60 / finest), 1000)
        remedy = "Set ell_max lower, or leave out the smallest bins."
        limits.check(
            len(shapes) * ell_max,
            MOST_KERNEL_VALUES,
            "distinct bins times multipoles",
            remedy,
        )
        ell = np.arange(1.0, ell_max + 1)
        kernels = np.empty((len(shapes), ell_max))
        for statistic, spins in _WIGNER.items():
            if (rows := shapes.statistics == statistic).any():
                kernels[rows] = ring_averages(*spins, edges[rows], ell_max)[:, 1:]
        kernels *= (2 * ell + 1) / (4 * math.pi)
        first = int(all(tracer.spin for tracer in self.tracers))  # shear has no dipole
        shells = Shells(
            ell[first:], (2 * ell[first:] + 1) * self.area / FULL_SKY, kernels[:, first:]
        )
        return Response.of_shells(shells, self._table_range, taper=self.ell_max is None)

    def _white_overlap(self, shapes: Bins) -> Array:
        low, high = np.sin(shapes.edges.T * self.radians / 2) ** 2  # fractions of the sky
        shared = np.minimum.outer(high, high) - np.maximum.outer(low, low)
        same = np.equal.outer(shapes.statistics, shapes.statistics)
        kinds_of_mode = 1 + np.isin(shapes.statistics, list(_B_MODE_SIGN))
        overlap = same * kinds_of_mode * shared.clip(0) / np.outer(high - low, high - low)
        return overlap * FULL_SKY / (self.area * (4 * math.pi) ** 2)

    def _bands(self, grouping: Grouping, mode_powers: Array) -> Bands:
        """The B modes are further bands, which hold only the noise of shear."""
        bands = super()._bands(grouping, mode_powers)
        noise = np.diag([t.noise_power * (t.spin == 2) for t in self.tracers])
        if not noise.any():
            return bands
        signs = [[_B_MODE_SIGN.get(name, 0.0)] for name in self._shapes[0].statistics]
        b_modes = np.broadcast_to(noise[..., None], bands.spectra.shape)
        return replace(
            bands,
            kernels=np.hstack([bands.kernels, bands.kernels * signs]),
            dof=np.tile(bands.dof, 2),
            spectra=np.concatenate([bands.spectra, b_modes], axis=-1),
        )
