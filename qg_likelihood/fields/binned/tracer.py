"""One map or catalogue on the sky: its mask, its noise, and what was done to it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, read_only
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.mask import Mask, ducc, pixel_window, resampled
from qg_likelihood.fields.binned.sky_map import SkyMap

#: The spin of each kind of tracer.
KINDS = {"temperature": 0, "counts": 0, "shear": 2}
#: How many of 1, x, y, z each choice of `remove` fits.
REMOVALS = {"none": 0, "mean": 1, "dipole": 4}
MOST_TEMPLATES = 200
_MOST_TRACERS = 30
_ARCMIN = math.pi / 10800
#: A template is redundant if the earlier ones leave less than this share of its norm.
#: Files in single precision round at a tenth of that.
_REDUNDANT = 1e-6


@dataclass(frozen=True, kw_only=True)
class Tracer:
    """A map on the sky. `mask`, `remove`, `beam` and `pixel_window` default to the field's.

    Attributes
    ----------
    noise
        A white power per steradian where the mask is 1. It grows as 1 / mask.
    n_eff, sigma_e
        In place of `noise`: galaxies per arcmin², and the scatter of each component, which
        is 1 for counts.
    pixel_variance
        In place of `noise`: that of each component in a pixel of the mask. A number, or a
        map.
    templates
        Maps that were fitted together with `remove`, by least squares with the mask's
        weights, and taken out. For spin 2, each is a pair of maps.
    """

    spin: int = 0
    noise: float | None = None
    n_eff: float | None = None
    sigma_e: float | None = None
    name: str | None = None
    kind: str | None = None
    mask: Any = None
    remove: str | None = None
    beam: float | None = None
    pixel_window: bool | None = None
    templates: tuple[SkyMap, ...] = ()
    pixel_variance: Any = None

    def __post_init__(self) -> None:
        if self.spin not in (0, 2) or isinstance(self.spin, bool):
            raise InputError(f"spin must be 0 or 2, not {self.spin!r}.")
        checks: dict[str, Any] = {
            "noise": options.not_negative,
            "n_eff": options.positive,
            "sigma_e": options.positive,
            "name": lambda value, _: str(value),
            "kind": lambda value, key: options.choice(value, KINDS, key),
            "mask": lambda value, _: Mask.from_options(value),
            "beam": options.not_negative,
            "pixel_window": options.flag,
            "pixel_variance": _checked_variance,
        }
        given = {
            key: check(value, key)
            for key, check in checks.items()
            if (value := getattr(self, key)) is not None
        }
        spin = int(self.spin) or KINDS.get(self.kind or "", 0)
        options.set_frozen(self, spin=spin, **given)
        options.set_frozen(self, templates=self._checked_templates())
        if self.kind and KINDS[self.kind] != spin:
            raise InputError(f"{self.kind} has spin {KINDS[self.kind]}; leave `spin` out.")
        if self.sigma_e and not self.n_eff and self.noise is None:
            raise InputError("sigma_e needs n_eff, the galaxies per arcmin².")
        ways = self.noise, self.n_eff or self.sigma_e, self.pixel_variance
        if sum(way is not None for way in ways) > 1:
            raise InputError("give either noise, or n_eff and sigma_e, or pixel_variance.")
        if spin and self.n_eff and not self.sigma_e:
            raise InputError("with spin 2, n_eff needs sigma_e, the scatter per component.")
        check_removal(self.remove, [spin])

    def _checked_templates(self) -> tuple[SkyMap, ...]:
        listed = options.sequence(self.templates, "templates", "[dust.fits, stars.fits]")
        limits.check(len(listed), MOST_TEMPLATES, "templates", "Keep the leading ones.")
        return tuple(
            SkyMap.from_options(template, f"template {number}", self.n_components)
            for number, template in enumerate(listed, 1)
        )

    @classmethod
    def from_options(cls, block: Any) -> Self:
        """Read one entry of ``tracers``."""
        if isinstance(block, cls):
            return block
        given = options.mapping(block, "a tracer", "{spin: 2, n_eff: 1.2, sigma_e: 0.27}")
        if given.get("kind") == "shear" and given.get("spin") == 0:
            raise InputError("shear has spin 2; leave `spin` out.")
        return options.build(cls, given, "option")

    def to_options(self) -> dict[str, Any]:
        """The inverse of `from_options`. What is not set is left out, so hashes last."""
        given = {"spin": self.spin} | options.changed(self)
        for key, value in given.items():
            if isinstance(value, Mask | SkyMap):
                given[key] = value.to_options()
        if self.templates:
            given["templates"] = [template.to_options() for template in self.templates]
        return given

    def under(self, mask: Mask | None) -> Self:
        """The same tracer, with only those pixels of its maps that this mask keeps."""
        if mask is None:
            if self.templates or self.pixel_variance is not None:
                key = "templates" if self.templates else "pixel_variance"
                raise InputError(f"`{key}` needs the pixels of a `mask`, not an `area`.")
            return self
        variance = self.pixel_variance
        if isinstance(variance, SkyMap):
            if variance.nside not in (0, mask.nside):
                raise InputError(
                    f"{variance.name} must have the mask's nside, {mask.nside}."
                )
            variance = variance.under(mask)
            if (least := variance.values.min()) < 0:
                raise InputError(
                    f"{variance.name} is {least:g} under the mask, but a variance cannot "
                    f"be negative. Mask those pixels."
                )
        templates = tuple(template.under(mask) for template in self.templates)
        return replace(self, templates=templates, pixel_variance=variance)

    def at_nside(self, nside: int) -> Self:
        """The same mask, templates and noise, with their pixels averaged or split."""
        if nside == self.mask.nside:
            return self
        weights, coarse = self.mask.kept_weights, min(nside, self.mask.nside)
        mask = Mask.of_weights(resampled(self.mask.weights, nside))
        variance = self.pixel_variance
        if variance is not None:  # a part of a pixel has more noise than all of it
            values = self.noise_variances()[None] * (nside / coarse) ** 2
            variance = SkyMap("pixel_variance", self.mask.nside, self.mask.pixels, values)
            variance = variance.averaged(weights, coarse, power=2).under(mask)
        templates = tuple(each.averaged(weights, coarse) for each in self.templates)
        tracer = replace(self, mask=mask, templates=templates, pixel_variance=variance)
        return tracer.under(mask)

    @property
    def n_components(self) -> int:
        """How many numbers a pixel holds: one, or γ1 and γ2."""
        return 1 + self.spin // 2

    @property
    def states_noise(self) -> bool:
        """Whether the noise is given in any of its three ways, be it as zero."""
        return any(v is not None for v in (self.noise, self.n_eff, self.pixel_variance))

    @property
    def noise_power(self) -> float:
        """The white power per steradian, of each of E and B for spin 2.

        For a `pixel_variance`, it is the `noise` that would give the same Σ w² σ².
        """
        if self.pixel_variance is not None:
            weights = self.mask.kept_weights
            mean = np.average(weights * self.noise_variances(), weights=weights)
            return float(mean * self.mask.pixel_area)
        if self.n_eff is None:
            return self.noise or 0.0
        return (self.sigma_e or 1.0) ** 2 * _ARCMIN**2 / self.n_eff

    def noise_variances(self) -> Array:
        """That of each component, in each of the mask's `pixels`."""
        if isinstance(self.pixel_variance, SkyMap):
            return self.pixel_variance.values[0]
        if self.pixel_variance is not None:
            return np.full(self.mask.n_pixels, self.pixel_variance)
        return self.noise_power / (self.mask.pixel_area * self.mask.kept_weights)

    def window(self, ell_max: int, radians: float) -> Array:
        """What the beam, in units of `radians`, and the pixels multiply a_ℓm by."""
        ell = np.arange(ell_max + 1.0)
        sigma = (self.beam or 0.0) * radians / math.sqrt(8 * math.log(2))
        window = np.exp(-ell * (ell + 1) * sigma**2 / 2)
        if self.pixel_window:
            window *= np.sqrt(pixel_window(self.mask.nside, ell_max))
        return window

    def fitted_maps(self) -> Array:
        """[map, component, pixel in the mask's `pixels`]: a basis of what was taken out.

        It is orthonormal under the mask's weights, Σ_p w_p t_a · t_b = δ_ab.
        """
        return self._fit[0]

    def without_fitted(self, maps: Array) -> Array:
        """What is left of maps whose last axes are those of the `fitted_maps`."""
        fitted = self.fitted_maps()
        amplitudes = np.tensordot(maps * self.mask.kept_weights, fitted, ([-2, -1], [1, 2]))
        return maps - np.tensordot(amplitudes, fitted, 1)

    def warnings(self, number: int) -> Iterator[str]:
        """Warnings for whoever described this tracer, which has that `number`."""
        if self.templates and (names := self._fit[1]):
            yield (
                f"Leaving {', '.join(names)} out of the fit to tracer {number}: under the "
                f"mask, `remove` and the earlier templates already account for that"
            )
        if self.mask and (self.noise or self.n_eff) and not self.mask.is_fraction:
            mean = self.mask.area / self.mask.pixel_area / self.mask.n_pixels
            yield (
                f"The mask of tracer {number} is {mean:.3g} in a mean pixel, but `noise` "
                f"and `n_eff` hold where it is 1. If they are the survey's means, its "
                f"noise is off by that factor: divide the mask by it, or give "
                f"`pixel_variance`"
            )

    @cached_property
    def _fit(self) -> tuple[Array, list[str]]:
        """Gram-Schmidt, in the order of `remove` and then the templates."""
        mask, count = self.mask, REMOVALS[self.remove or "none"]
        maps = [np.ones(mask.n_pixels)] if count else []
        if count > 1:
            grid = ducc().healpix.Healpix_Base(mask.nside, "RING")
            maps.extend(grid.pix2vec(mask.pixels).T)
        maps += [template.values for template in self.templates]
        root = np.sqrt(mask.kept_weights)
        basis = np.empty((len(maps), self.n_components * mask.n_pixels))
        rank, redundant = 0, []
        for number, values in enumerate(maps):
            rest = (values / (np.abs(values).max() or 1.0) * root).ravel()
            whole = np.linalg.norm(rest)
            for _ in range(2):  # the second pass takes out the rounding of the first
                rest -= basis[:rank] @ rest @ basis[:rank]
            if (left := np.linalg.norm(rest)) > _REDUNDANT * whole:
                basis[rank], rank = rest / left, rank + 1
            elif number >= count:
                redundant.append(self.templates[number - count].name)
        if rank == basis.shape[1]:
            raise InputError(
                f"`remove` and the templates leave nothing of the mask's {mask.n_pixels} "
                f"pixel(s). Fit fewer maps, or use finer pixels."
            )
        fitted = basis[:rank].reshape(rank, self.n_components, mask.n_pixels) / root
        return read_only(fitted), redundant


def _checked_variance(value: Any, name: str) -> float | SkyMap:
    if isinstance(value, SkyMap | Mapping | list | tuple) or np.ndim(value):
        return SkyMap.from_options(value, name, 1)
    return options.not_negative(value, name)


def check_removal(remove: Any, spins: Iterable[int]) -> None:
    """The option ``remove``, for tracers of these spins."""
    name = "none" if remove is None else options.choice(remove, REMOVALS, "remove")
    if name != "none" and all(spins):
        raise InputError(
            "`remove` is for tracers of spin 0, since the mean of a shear depends on the "
            "coordinates. Leave it out."
        )


def checked_tracers(value: Any) -> tuple[Tracer, ...]:
    """The option ``tracers``."""
    value = [value] if isinstance(value, Mapping) else value
    listed = options.sequence(value, "tracers", "[{spin: 0}]")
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


def under_masks(tracers: tuple[Tracer, ...], default: Mask | None) -> tuple[Tracer, ...]:
    """Each tracer `under` its own mask or the default, if all are on the same pixels."""
    masks = [tracer.mask or default for tracer in tracers]
    for fact, remedy in [
        ("nside", "Bring them to one with healpy.ud_grade"),
        ("frame", "Rotate them into one"),
    ]:
        found = {getattr(mask, fact, None): n for n, mask in enumerate(masks, 1)}
        if len(known := [f"{k} for tracer {n}" for k, n in found.items() if k]) > 1:
            raise InputError(
                f"the {fact} of the mask is {' but '.join(known[:2])}. {remedy}, or let "
                f"`qg-likelihood measure --write-input` do that."
            )
    trimmed = []
    for number, (tracer, mask) in enumerate(zip(tracers, masks, strict=True), 1):
        with naming(f"tracer {number}"):
            trimmed.append(tracer.under(mask))
    return tuple(trimmed)
