"""w(θ), γ_t(θ) and ξ±(θ) of any number of tracers, on any part of the sky."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Indices, as_finite, checksum
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.base import (
    LONGEST_BIN,
    NOTABLE_SHIFT,
    BinnedField,
    before_cuts,
)
from qg_likelihood.fields.binned.bins import SPINS, Bins, checked_edges
from qg_likelihood.fields.binned.footprint import noise_shape
from qg_likelihood.fields.binned.mask import Mask
from qg_likelihood.fields.binned.response import MOST_KERNEL_VALUES, Response, interpolate
from qg_likelihood.fields.binned.sky import Sky
from qg_likelihood.fields.binned.tracer import (
    Tracer,
    check_removal,
    checked_tracers,
    under_masks,
)
from qg_likelihood.maths.quadratic_forms import SurveyModes, correlations

#: Radians in each unit.
UNITS = {
    "arcmin": math.pi / 10800,
    "deg": math.pi / 180,
    "rad": 1.0,
    "arcsec": math.pi / 648000,
}
FULL_SKY = 4 * math.pi / UNITS["deg"] ** 2
ESTIMATORS = ("catalogue", "map")
#: The sum over ℓ ends at this over the smallest angle, some ten periods of its kernel.
_CONVERGED = 60


@dataclass(frozen=True, kw_only=True, eq=False)
class AngularField(BinnedField):
    """ξ_i = Σ_ℓ (2ℓ + 1) / 4π C_ℓ d_i(ℓ), with Wigner's d averaged over the bin's pairs.

    Attributes
    ----------
    area, mask
        One of them: square degrees, or the weight of each HEALPix pixel. Neither is needed
        if each tracer has its own mask.
    estimator
        ``catalogue`` for points spread finely under the mask, or ``map`` for the pairs of
        its pixel centres.
    remove
        What was fitted to each tracer of spin 0 and taken out: ``none``, ``mean`` or
        ``dipole``. None is ``none``, with a warning where the mean would matter.
    beam, pixel_window
        The FWHM of a Gaussian that smoothed the sky; and whether pixels hold its average.
    edges, unit
        The bins of every statistic and pair.
    listed_bins
        In place of that product, the entries of a file, as `Bins.to_array` gives them.
    ell_max
        Where the sum ends. By default it goes on until the smallest bin has converged.
    """

    kind: ClassVar[str] = "angular"
    area: float | None = None
    unit: str = "arcmin"
    edges: Any = None
    tracers: tuple[Tracer, ...] = (Tracer(),)
    ell_max: int | None = None
    listed_bins: Array | None = None
    mask: Any = None
    estimator: str = "catalogue"
    remove: str | None = None
    beam: float = 0.0
    pixel_window: bool = False

    def __post_init__(self) -> None:
        options.choice(self.unit, UNITS, "unit")
        options.set_frozen(self, tracers=checked_tracers(self.tracers))
        self._check_footprint()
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

    def _check_footprint(self) -> None:
        masked = [self.mask is not None or t.mask is not None for t in self.tracers]
        if not all(masked) if self.area is None else any(masked):
            raise InputError(
                "give the field either its `area`, in square degrees, or a HEALPix `mask`: "
                "one for all tracers, or one in each."
            )
        options.choice(self.estimator, ESTIMATORS, "estimator")
        options.flag(self.pixel_window, "pixel_window")
        options.set_frozen(self, beam=options.not_negative(self.beam or 0.0, "beam"))
        if self.mask is not None:
            options.set_frozen(self, mask=Mask.from_options(self.mask))
        options.set_frozen(self, tracers=under_masks(self.tracers, self.mask))
        if self.area is not None:
            windowed = self.pixel_window or any(t.pixel_window for t in self.tracers)
            if self.estimator == "map" or windowed:
                name = "pixel_window" if windowed else "estimator: map"
                raise InputError(
                    f"{name} needs the pixels of a `mask`, in place of `area`."
                )
            if (area := options.positive(self.area, "area")) > FULL_SKY + 1:
                raise InputError(
                    f"area is {area:g}, but the sky has {FULL_SKY:.0f} square degrees."
                )
            options.set_frozen(self, area=area)
        check_removal(self.remove, self.spins)

    @before_cuts
    def observed(self) -> tuple[Tracer, ...]:
        """The tracers, with the field's mask, removal, beam and window filled in."""
        return tuple(
            replace(
                t,
                mask=t.mask or self.mask,
                remove="none" if t.spin else t.remove or self.remove,
                beam=self.beam if t.beam is None else t.beam,
                pixel_window=self.pixel_window
                if t.pixel_window is None
                else t.pixel_window,
            )
            for t in self.tracers
        )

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
        return np.array([tracer.noise_power for tracer in self.observed])

    @property
    def spins(self) -> Indices:
        return np.array([tracer.spin for tracer in self.tracers])

    @before_cuts
    def footprints(self) -> Indices:
        """Those of spin 2 come last."""
        keys = [(tracer.spin, _how_observed(tracer)) for tracer in self.observed]
        distinct = sorted(dict.fromkeys(keys), key=lambda key: key[0])
        return np.array([distinct.index(key) for key in keys])

    @property
    def has_mask(self) -> bool:
        return self.area is None

    @property
    def solid_angle(self) -> float:
        """The area, or the integral of the widest mask, in steradians."""
        if self.area is None:
            return max(tracer.mask.area for tracer in self.observed)
        return self.area * UNITS["deg"] ** 2

    @property
    def extent(self) -> float:
        return math.sqrt(self.solid_angle)

    def caveat(self, mode_powers: Array) -> str | None:
        widest = self.bin_edges.max()
        if self.area and widest * self.radians > LONGEST_BIN * self.extent:
            text = (
                f"The bins reach {widest:g} {self.unit}, which is far for a survey of "
                f"{self.area:g} square degrees. Check `area` and `unit`."
            )
            if (in_degrees := self.area / UNITS["deg"] ** 2) < FULL_SKY + 1:
                text += f" If that area is in steradians, write {in_degrees:.0f}."
            return text
        return self._mean_would_matter(mode_powers)

    def _mean_would_matter(self, mode_powers: Array) -> str | None:
        unstated = np.array([tracer.remove is None for tracer in self.observed])
        rows = (self.statistics == "w") & unstated[self.pairs - 1].all(axis=1)
        if not rows.any():
            return None
        other = replace(self, remove="mean").cut(self.positions)
        shifts = other.integral_constraint(mode_powers) - self.integral_constraint(
            mode_powers
        )
        shifts = np.abs(shifts) * rows / np.sqrt(self.variances(mode_powers))
        if shifts.max() <= NOTABLE_SHIFT:
            return None
        return (
            f"If the survey's own mean was taken out of the data, as it always is for "
            f"counts of galaxies, that moves {self.bins.describe(int(shifts.argmax()))} by "
            f"{shifts.max():.1f} sigma. Then give the field `remove: mean`; otherwise "
            f"`remove: none`."
        )

    def describe_sky(self) -> str:
        """The footprint, and what was done to the data."""
        texts = []
        for tracer in self.observed:
            mask = tracer.mask
            area = (mask.area if mask else self.solid_angle) / UNITS["deg"] ** 2
            facts = {
                f"{self.estimator} under a mask of nside {mask and mask.nside}": mask,
                f"{area:.5g} square degrees": True,
                f"{tracer.remove} removed": tracer.remove in ("mean", "dipole"),
                f"{len(tracer.templates)} template(s)": tracer.templates,
                f"a beam of {tracer.beam:g} {self.unit}": tracer.beam,
                "the pixel window": tracer.pixel_window,
            }
            texts.append(", ".join(fact for fact, holds in facts.items() if holds))
        if len(set(texts)) == 1:
            return texts[0]
        numbers = {
            text: [n for n, own in enumerate(texts, 1) if own == text] for text in texts
        }
        return "; ".join(f"tracer(s) {own}: {text}" for text, own in numbers.items())

    def to_options(self) -> dict[str, Any]:
        """Options that came after format 3 are left out unless set, so hashes last."""
        given = super().to_options()
        for name in "estimator", "beam", "pixel_window":
            if given[name] == getattr(AngularField, name):
                del given[name]
        if self.mask is not None:
            given["mask"] = self.mask.to_options()
        return given | {"tracers": [tracer.to_options() for tracer in self.tracers]}

    def with_noise(self, noise: Mapping[int, float]) -> Self:
        """The same field, with this noise power for some tracers, counted from 0."""
        tracers = [
            replace(tracer, noise=noise[number]) if number in noise else tracer
            for number, tracer in enumerate(self.tracers)
        ]
        field = replace(self, tracers=tuple(tracers))
        field.adopt(self.costly_arrays())
        return field.cut(self.positions)

    def best_information(self, mode_powers: Array, derivatives: Array) -> Array | None:
        """Σ ν/2 tr(P⁻¹ P′ P⁻¹ P′) over the bands, as if all tracers had one mask."""
        if self.estimator != "map":
            return None
        wick, noise = self._quadratic_forms.gaussian, self.noise_powers
        powers, *changes = (
            wick.powers(self._by_pair(own), noise * (own is mode_powers)).T[
                :, self._pair_index
            ]
            for own in (mode_powers, *derivatives)
        )
        dof = np.append(self._modes.dof[:-1], 0)  # the last band repeats the others
        scaled, sigma = correlations(powers)
        sigma = np.where(sigma > 0, sigma, np.inf)
        ratios = np.linalg.pinv(scaled) @ (changes / sigma[..., None] / sigma[:, None])
        return np.einsum("b,pbij,qbji->pq", dof / 2, ratios, ratios)

    def multipole_spectra(self, mode_powers: Array, ell_max: int) -> Array:
        """C[ℓ, tracer, tracer] for ℓ from 0, with each tracer's beam and pixel window."""
        spectra = (self._interpolation[1] @ self._by_pair(mode_powers).T)[
            :, self._pair_index
        ]
        spectra *= self.windows[:, :, None] * self.windows[:, None]
        missing = max(0, ell_max + 1 - len(spectra))
        return np.pad(spectra[: ell_max + 1], [(0, missing), (0, 0), (0, 0)])

    @before_cuts
    def windows(self) -> Array:
        """[ℓ, tracer]: what the beam and the pixels multiply a_ℓm by, to the last ℓ."""
        last = self._last_multipole()
        return np.column_stack([t.window(last, self.radians) for t in self.observed])

    def _centres(self, edges: Array) -> Array:
        low, high = edges.T[..., None]
        x, weights = np.polynomial.legendre.leggauss(8)
        theta = low + (high - low) * (1 + x) / 2
        weights = weights * np.sin(theta * self.radians)
        return (theta * weights).sum(axis=1) / weights.sum(axis=1)

    def _respond(self) -> Response:
        return self._sky.response()

    def _find_modes(self, fiducial: Array | None) -> SurveyModes:
        """A footprint's fiducial is the sum of its tracers' shapes, or else 1/ℓ."""
        own = np.tile(1 / self._nodes, (self.n_tracers, 1))
        own = own if fiducial is None else fiducial[self._pair_index.diagonal()]
        own = own / (own * self._nodes**2).max(axis=1, keepdims=True).clip(1e-300)
        members = np.equal.outer(np.unique(self.footprints), self.footprints)
        _ = self._response  # which also needs the sky, before that is dropped
        modes = self._sky.modes(members @ own)
        del vars(self)["_sky"]  # which may hold a gigabyte, and is now done with
        return modes

    @property
    def _nodes(self) -> Array:
        """A theory may need these before there is a response."""
        known = vars(self._uncut).get("_response")
        return self._interpolation[0] if known is None else known.nodes

    @cached_property
    def _sky(self) -> Sky:
        first = np.unique(self.footprints, return_index=True)[1]
        return Sky(
            matrices=self.matrices,
            edges=np.minimum(self.matrices.bins.edges * self.radians, math.pi),
            tracers=[self.observed[tracer] for tracer in first],
            area=self.solid_angle,
            is_map=self.estimator == "map",
            nodes=self._interpolation[0],
            interpolation=self._interpolation[1],
            windows=self.windows.T[first],
            taper=self.ell_max is None,
        )

    @before_cuts
    def _interpolation(self) -> tuple[Array, sparse.csr_array]:
        """The nodes, and the matrix from the spectrum there to the bare C_ℓ, from 0."""
        first = 1 + int(self.spins.all())  # shear has no dipole
        ell = np.arange(first, self._last_multipole() + 1.0)
        nodes, matrix = interpolate(ell, self._table_range)
        empty = sparse.csr_array((first, len(nodes)))
        return nodes, sparse.csr_array(sparse.vstack([empty, matrix]))

    def _last_multipole(self) -> int:
        edges = np.minimum(self.all_bins.distinct()[0].edges * self.radians, math.pi)
        finest = min(edges[edges > 0].min(), 3 * np.diff(edges).min())
        if self.estimator == "map":  # a bin from zero starts at the nearest pixel
            pixel = math.sqrt(self.observed[0].mask.pixel_area)
            finest = min(finest, max(edges.min(), pixel))
        ell_max = self.ell_max or max(math.ceil(_CONVERGED / finest), 1000)
        if ell_max > (most := MOST_KERNEL_VALUES // len(edges)):
            cause = f"an angle of {finest / self.radians:.3g} {self.unit} needs multipoles"
            raise InputError(
                f"{'ell_max asks for multipoles' if self.ell_max else cause} up to "
                f"{ell_max:,}, and {len(edges)} distinct bins can have {most:,}. Leave out "
                f"the smallest bins, or set ell_max: {most} if the spectrum ends by then."
            )
        return ell_max


def _how_observed(tracer: Tracer) -> tuple[Any, ...]:
    """All that a tracer's quadratic forms depend on, but its spin."""
    maps = {
        str(number): template.values for number, template in enumerate(tracer.templates)
    }
    if tracer.mask is not None:
        maps["mask"] = tracer.mask.runs
    if tracer.pixel_variance is not None:
        maps["noise"] = noise_shape(tracer).astype(np.float32)
    return tracer.remove or "none", tracer.beam, tracer.pixel_window, checksum(maps)
