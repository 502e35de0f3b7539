"""One map of ``measure`` under its mask, and on the grid that all the maps share."""

import math
from argparse import Namespace
from dataclasses import replace

import numpy as np

from qg_likelihood.cli.measure.map_files import Source
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.mask import Mask
from qg_likelihood.fields.binned.sky_map import FRAMES, SkyMap
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.map_values import empty_share, zeros_are_marks

#: Empty regions get a warning from this share of the mask, by which they raise ξ.
_NOTABLE_SHARE = 1e-3


class MaskedMap:
    """`sky` has those of the source's own pixels that have `weights`."""

    def __init__(self, source: Source, args: Namespace, notes: list[str]) -> None:
        self.source, self.args, self.note = source, args, notes.append
        self.sky, self.name = source.sky, source.sky.name
        self.weights = np.ones(len(self.sky.pixels))
        if source.mask:
            self._weigh(source.mask)
        self._keep(self.weights > 0)
        self._check_values()

    def _keep(self, kept: np.ndarray) -> None:
        self.sky, self.weights = self.sky.only(kept), self.weights[kept]
        if not kept.any():
            raise InputError(
                f"no pixel is both kept by the mask and seen in {self.name}. Check that "
                f"the mask is 1 where there are data, and check the orderings and the "
                f"frames."
            )

    def _weigh(self, mask: SkyMap) -> None:
        sky, nside = self.sky, min(mask.nside, self.sky.nside)
        with naming(mask.name):
            area = Mask.of_pixels(mask.nside, mask.pixels, mask.values[0]).area
        self.weights = np.nan_to_num(mask.binned(nside).at(sky)[0])
        unseen = 1 - self.weights.sum() * sky.pixel_size**2 / area
        if mask.frame not in (None, sky.frame):
            self.note(f"{mask.name} is rotated to the {FRAMES[str(sky.frame)]} frame")
        elif unseen > 1e-9:
            self.note(
                f"{self.name} is UNSEEN on {unseen:.2%} of its mask, which is left out"
            )
        if mask.nside != sky.nside:
            self.note(f"{mask.name} is brought from nside {mask.nside} to {sky.nside}")
        if mask.nside > sky.nside and self.source.kind == "temperature":
            # What the mask hides is mixed into the whole of the larger pixel.
            shares = replace(mask, values=np.sign(mask.values)).binned(nside).at(sky)[0]
            self.weights *= shares > 1 - 1e-9
            self.note(f"pixels of {self.name} that are partly masked are left out")

    def _check_values(self) -> None:
        values, name, kind = self.sky.values, self.name, self.source.kind
        least = 0.0 if kind == "counts" else -1e100
        if (bad := ~((values >= least) & (values < 1e100))).any():
            pixels = self.sky.pixels[bad.any(axis=0)]
            raise InputError(
                f"{name} is {values[bad][0]:g} in pixel {pixels[0]} (RING), which the mask "
                f"keeps; {len(pixels)} pixels cannot be {kind}. Mask them, as with "
                f"--missing={values[bad][0]:g}."
            )
        wary = "none" not in self.args.missing
        if wary and zeros_are_marks(values):
            self._keep(seen := np.asarray(values.any(axis=0)))
            self.note(
                f"WARNING: {np.sum(~seen)} pixels of {name} are exactly 0, and are left "
                f"out. If that was measured, give --missing none"
            )
        elif wary and (share := empty_share(self.sky, self.weights)) > _NOTABLE_SHARE:
            self.note(
                f"WARNING: {name} is 0 in whole regions, on {share:.1%} of its area or "
                f"more. If they were not observed, give a --mask that leaves them out; or "
                f"--missing 0, if no observed pixel is empty"
            )
        whole = not (values % 1).any()
        if kind == "counts" and not whole:
            self.note(
                f"WARNING: the counts of {name} are not whole numbers. If they are "
                f"weighted, or are corrected for the mask already, their noise is not "
                f"Poisson's"
            )
        elif not self.args.kind and whole and values.min() >= 0:
            self.note(f"WARNING: {name} looks like counts. If so, give --kind counts")

    def weights_at(self, nside: int, frame: str | None) -> SkyMap:
        """The mask on another grid."""
        return replace(self.sky, values=self.weights[None]).binned(nside, frame)

    def observed(self, grid: SkyMap) -> tuple[SkyMap, Tracer]:
        """The map in some pixels of `weights_at`, and how it was observed.

        Counts N become δ = N / (n w) - 1, with n = ΣN / Σw and the variance 1 / (n w).
        """
        source, sky, name, args = self.source, self.sky, self.name, self.args
        mask = Mask.of_pixels(grid.nside, grid.pixels, grid.values[0], grid.frame)

        def averaged(own: SkyMap, power: int = 1) -> SkyMap:
            own = own.under(sky).averaged(self.weights, grid.nside, grid.frame, power=power)
            return own.under(mask)

        variance, beam, window = source.variance, source.beam, args.pixel_window
        if source.kind == "counts":
            density = averaged(replace(sky, values=sky.values / self.weights))
            if not (mean := float(np.average(density.values[0], weights=grid.values[0]))):
                raise InputError(f"{name} has no counts under the mask.")
            per_degree = mean * (UNITS["deg"] / sky.pixel_size) ** 2
            self.note(f"{name} has {per_degree:.5g} objects per square degree")
            values, variance = replace(density, values=density.values / mean - 1), 1 / mean
        else:
            values = averaged(sky)
        if not isinstance(variance, SkyMap):
            pixels_in_each = (sky.nside / grid.nside) ** 2
            squares = np.mean(grid.values * values.values**2) * pixels_in_each
            variance = self._variances(variance, squares)
        if source.templates:
            self.note(f"{name} loses {', '.join(t.name for t in source.templates)}")
        if sky.nside != grid.nside:
            self.note(f"{name} is averaged from nside {sky.nside} to {grid.nside}")
        if sky.frame != grid.frame:
            self.note(f"{name} is rotated to the {FRAMES[str(grid.frame)]} frame")
            # Each value moves anywhere within a pixel, whose σ is its size over √12.
            blur = sky.pixel_size * math.sqrt(8 * math.log(2) / 12) / UNITS[args.unit]
            beam = float(f"{math.hypot(beam or 0, blur):.4g}")
        if window is None:  # objects that are binned in pixels have one
            window = source.kind != "temperature" or sky.nside != grid.nside
            if args.write_input and window:
                self.note(f"{name} has the pixels' window; --no-pixel-window leaves it out")
            elif args.write_input:
                self.note(f"{name} has no pixel window; if it should, use --pixel-window")
        return values, Tracer(
            spin=2 if source.kind == "shear" else 0,
            kind=source.kind.replace("overdensity", "counts") if args.kind else None,
            mask=mask,
            remove=source.remove,
            beam=beam or None,
            pixel_window=window,
            templates=tuple(map(averaged, source.templates)),
            pixel_variance=averaged(variance, power=2),
        )

    def _variances(self, given: float | None, mean_square: float) -> SkyMap:
        """Weights of galaxies say how many there are, but a taper changes no noise."""
        kind = self.source.kind
        variance = mean_square if given is None and kind == "shear" else given or 0.0
        if self.args.write_input and kind != "counts":
            text = f"the noise of {self.name} is taken to be {math.sqrt(variance):.3g}"
            if variance and kind != "temperature" and np.ptp(self.weights):
                text += " / sqrt(mask)"
            if given is None and variance:
                text += ", from its variance, which includes the signal"
            self.note(f"{text}. Set it with --noise, as a number or a map")
        weights = np.ones_like(self.weights) if kind == "temperature" else self.weights
        return replace(self.sky, values=variance / weights[None])
