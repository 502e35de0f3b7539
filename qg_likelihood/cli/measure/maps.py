"""``measure`` for HEALPix maps: temperature, counts and shear, each under its mask."""

import functools
import gzip
import io
import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.cli.measure.map_files import MapFiles, Source, each
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.mask import Mask, ducc, pixel_window
from qg_likelihood.fields.binned.pair_sums import MapEstimator
from qg_likelihood.fields.binned.sky_map import FRAMES, SkyMap
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.map_values import empty_share, zeros_are_marks
from qg_likelihood.readers.measure_header import map_lines

_MOST_SECONDS, _SILENT_SECONDS = 1800, 5
#: Empty regions get a warning from this share of the mask, by which they raise ξ.
_NOTABLE_SHARE = 1e-3
#: More add little: on Planck's map at nside 16, 49 bins know a tenth more than 18 do.
_BINS_AN_OCTAVE = 5
#: For one scalar map. A step's time grows with the bins, which several maps must share.
_MOST_BINS = 40


@dataclass(frozen=True)
class MapMeasurement:
    """ξ at the entries of a `field`, which is cut to the bins that have pairs.

    `units` are those of temperature that the maps state, and `files` all that were read.
    """

    xi: Array
    field: AngularField
    units: list[str | None]
    files: set[Path]
    notes: list[str]

    def formatted(self, path: Path, header: Sequence[str]) -> bytes:
        """A row for each pair of tracers and bin, and a column for each statistic."""
        bins = self.field.bins
        labels, rows = np.unique(
            np.hstack([bins.pairs, bins.edges]), axis=0, return_inverse=True
        )
        names = list(dict.fromkeys(bins.statistics.tolist()))
        values = np.full((len(labels), len(names)), np.nan)
        values[rows.ravel(), [names.index(name) for name in bins.statistics]] = self.xi
        titles = ["tracer1", "tracer2", "theta_min", "theta_max"]
        titles += ["xi"] if names == ["w"] else names
        first = 2 * (self.field.n_tracers == 1)
        text = "\n".join([*header, " ".join(titles[first:])])
        formats = ["%.15g"] * (4 - first) + ["%.17g"] * len(names)
        file, text = io.BytesIO(), text.encode("ascii", "replace").decode()
        np.savetxt(file, np.hstack([labels[:, first:], values]), formats, header=text)
        content = file.getvalue()
        return gzip.compress(content, mtime=0) if path.suffix == ".gz" else content


def measure_maps(paths: Sequence[Path], args: Namespace) -> MapMeasurement:
    """Bring the maps and their masks to one grid, and sum over its pairs of pixels."""
    if args.output.suffix.lower() == ".npy":
        raise InputError("the output holds a header and edges; give it a name in .txt.")
    notes: list[str] = []
    files, unit = MapFiles(paths, args, notes), args.unit or "deg"
    sources = files.sources()
    # Rotation blurs a map by one of its own pixels, so the coarsest stays as it is.
    coarsest = min(sources, key=lambda s: (s.sky.nside, s.kind != "temperature")).sky
    nside = _common_nside(sources, args.nside)
    blocks = [
        {"remove": remove, "beam": beam}
        for remove, beam in zip(
            _removals(sources, args), each(args, "beam", len(sources)), strict=True
        )
    ]
    masked = [_masked(source, args, notes) for source in sources]
    grids = [
        replace(sky, values=weights[None]).binned(nside, coarsest.frame)
        for sky, weights in masked
    ]
    shared = functools.reduce(np.intersect1d, (grid.pixels for grid in grids))
    if (
        len(args.mask) < 2
        and len(shared)
        and any(len(g.pixels) > len(shared) for g in grids)
    ):
        notes.append(
            "only pixels that every map has are kept; for more, give each its --mask"
        )
        grids = [grid.only(np.isin(grid.pixels, shared)) for grid in grids]
    maps, tracers = zip(
        *(
            _on_grid(source, *own, grid, block, args, notes)
            for source, own, grid, block in zip(sources, masked, grids, blocks, strict=True)
        ),
        strict=True,
    )

    edges = args.edges or _chosen_edges(tracers, unit, notes)
    with naming("--edges"):
        field = AngularField(estimator="map", unit=unit, edges=edges, tracers=tracers)
    estimator = MapEstimator(field.observed, field.bins, field.radians)
    seconds = _checked_time(estimator, unit)
    grid = replace(maps[0], pixels=estimator.pixels)
    values = np.vstack([sky.at(grid) for sky in maps])
    sums = estimator.sums(values[None], progress=seconds > _SILENT_SECONDS)[0]
    kept = _with_pairs(estimator, bool(args.edges), notes)

    for number, tracer in enumerate(field.observed, 1):
        area = tracer.mask.area / UNITS["deg"] ** 2
        notes.append(
            f"{tracer.mask.n_pixels} pixels are kept, which weigh {area:.5g} square degrees"
        )
        if len({t.mask.area for t in field.observed}) > 1:
            notes[-1] = f"of tracer {number}, {notes[-1]}"
        notes += [f"WARNING: {doubt}" for doubt in tracer.doubts(number)]
    notes = [*dict.fromkeys(notes), *map_lines(field)]
    xi, units = sums[kept] / estimator.pairs[kept], [source.unit for source in sources]
    return MapMeasurement(xi, field.cut(kept), units, files.opened, notes)


def _removals(sources: Sequence[Source], args: Namespace) -> list[str]:
    kinds = [source.kind for source in sources]
    default = "mean" if "counts" in kinds else "none"
    asked = [remove or default for remove in each(args, "remove", len(kinds))]
    for kind, remove in zip(kinds, asked, strict=True):
        if kind == "counts" and remove == "none":
            raise InputError(
                "counts are divided by their own mean, so they always lose it. Give "
                "--remove mean or dipole; or make the overdensity yourself, for --kind "
                "overdensity."
            )
        if (
            kind == "shear"
            and remove != "none"
            and (len(args.remove) > 1 or len({*kinds}) == 1)
        ):
            raise InputError("--remove has no use for shear; give none for it.")
    return ["none" if k == "shear" else r for k, r in zip(kinds, asked, strict=True)]


def _common_nside(sources: Sequence[Source], asked: int | None) -> int:
    coarse, fine = (pick(sources, key=lambda s: s.sky.nside).sky for pick in (min, max))
    if asked is None and coarse.nside != fine.nside:
        raise InputError(
            f"{coarse.name} has nside {coarse.nside}, but {fine.name} has "
            f"{fine.nside}. Average them to one grid with --nside {coarse.nside}."
        )
    if asked and asked > coarse.nside:
        raise InputError(
            f"--nside can only lower the resolution, and {coarse.name} has nside "
            f"{coarse.nside}."
        )
    return asked or coarse.nside


def _masked(source: Source, args: Namespace, notes: list[str]) -> tuple[SkyMap, Array]:
    """The map's own pixels that have weight, and their weights."""
    sky, mask, name = source.sky, source.mask, source.sky.name
    weights = np.ones(len(sky.pixels))
    if mask:
        with naming(mask.name):
            given = Mask.of_pixels(mask.nside, mask.pixels, mask.values[0])
        mask, nside = mask.only(mask.values[0] > 0), min(mask.nside, sky.nside)
        weights = np.nan_to_num(mask.binned(nside).at(sky)[0])
        unseen = given.area / (math.pi / (3 * sky.nside**2)) - weights.sum()
        if mask.frame not in (None, sky.frame):
            notes.append(f"{mask.name} is rotated to the {FRAMES[str(sky.frame)]} frame")
        elif unseen > 1e-9 * weights.sum():
            notes.append(
                f"{name} has no value under {unseen / (unseen + weights.sum()):.2%} of its "
                f"mask, which is left out"
            )
        if mask.nside != sky.nside:
            notes.append(f"{mask.name} is brought from nside {mask.nside} to {sky.nside}")
        if mask.nside > sky.nside and source.kind == "temperature":
            # What the mask hides is mixed into the whole of the larger pixel.
            weights *= (
                replace(mask, values=mask.values**0).binned(nside).at(sky)[0] > 1 - 1e-9
            )
            notes.append(f"pixels of {name} that are partly masked are left out")
    sky, weights = sky.only(weights > 0), weights[weights > 0]
    if not len(weights):
        raise InputError(
            f"no pixel is both kept by the mask and seen in {name}. Check that the mask is "
            f"1 where there are data, and check the orderings and the frames."
        )
    least = 0.0 if source.kind == "counts" else -1e100
    if (bad := ~((sky.values >= least) & (sky.values < 1e100))).any():
        first = sky.values[bad][0]
        raise InputError(
            f"{name} is {first:g} in pixel {sky.pixels[bad.any(axis=0).argmax()]} (RING), "
            f"which the mask keeps; {bad.any(axis=0).sum()} pixels cannot be "
            f"{source.kind}. Mask them, as with --missing={first:g}."
        )
    if "none" not in args.missing:
        if zeros_are_marks(sky.values):
            seen = sky.values.any(axis=0)
            notes.append(
                f"WARNING: {np.sum(~seen)} pixels of {name} are exactly 0, and are left "
                f"out. If that was measured, give --missing none"
            )
            sky, weights = sky.only(seen), weights[seen]
        elif (share := empty_share(sky, weights)) > _NOTABLE_SHARE:
            notes.append(
                f"WARNING: {name} is 0 in whole regions, on {share:.1%} of its area or "
                f"more. If they were not observed, give a --mask that leaves them out; or "
                f"--missing 0, if no observed pixel is empty"
            )
    whole = not (sky.values % 1).any()
    if source.kind == "counts" and not whole:
        notes.append(
            f"WARNING: the counts of {name} are not whole numbers. If they are weighted, "
            f"or are corrected for the mask already, their noise is not Poisson's"
        )
    elif not args.kind and whole and sky.values.min() >= 0:
        notes.append(f"WARNING: {name} looks like counts. If so, give --kind counts")
    return sky, weights


def _on_grid(
    source: Source,
    sky: SkyMap,
    weights: Array,
    grid: SkyMap,
    block: dict[str, Any],
    args: Namespace,
    notes: list[str],
) -> tuple[SkyMap, Tracer]:
    """A map in the common pixels, which `grid` has its weights in; and how it was observed.

    Counts N become δ = N / (n w) - 1, with n = ΣN / Σw, and have the variance 1 / (n w).
    """
    mask = Mask.of_pixels(grid.nside, grid.pixels, grid.values[0], grid.frame)
    name, variance = sky.name, source.variance

    def averaged(own: SkyMap, power: int = 1) -> SkyMap:
        return (
            own.under(sky)
            .averaged(weights, grid.nside, grid.frame, power=power)
            .under(mask)
        )

    if source.kind == "counts":
        density = averaged(replace(sky, values=sky.values / weights))
        if not (mean := float(np.average(density.values[0], weights=mask.kept_weights))):
            raise InputError(f"{name} has no counts under the mask.")
        area = math.pi / (3 * sky.nside**2) / UNITS["deg"] ** 2
        notes.append(f"{name} has {mean / area:.5g} objects per square degree")
        values, variance = replace(density, values=density.values / mean - 1), 1 / mean
    else:
        values = averaged(sky)
    if variance is None and source.kind == "shear":
        variance = (
            np.mean(mask.kept_weights * values.values**2) * (sky.nside / grid.nside) ** 2
        )
        if args.write_input:
            notes.append(
                f"the noise of {name} is taken from its variance, which includes the "
                f"signal: {math.sqrt(variance):.3g} in a pixel. Set it with --noise"
            )
    elif variance is None and args.write_input:
        notes.append(f"{name} is taken to have no noise. Set it with --noise")
    if not isinstance(variance, SkyMap):
        # The weights of galaxies say how many there are, but a taper changes no noise.
        even = source.kind == "temperature"
        if variance and source.kind != "counts" and np.ptp(weights):
            notes.append(
                f"the noise of {name} is taken to "
                f"{'be even' if even else 'grow as 1 / sqrt(mask)'}. --noise may be a map"
            )
        variance = replace(
            sky, values=(variance or 0.0) / weights[None] ** (0 if even else 1)
        )
    if source.templates:
        notes.append(f"{name} loses {', '.join(t.name for t in source.templates)}")
    if sky.nside != grid.nside:
        notes.append(f"{name} is averaged from nside {sky.nside} to {grid.nside}")
    if sky.frame != grid.frame:
        notes.append(f"{name} is rotated to the {FRAMES[str(grid.frame)]} frame")
        blur = _pixel_fwhm(sky.nside) / UNITS[args.unit or "deg"]
        block = block | {"beam": float(f"{math.hypot(block['beam'] or 0, blur):.4g}")}
    window = args.pixel_window
    if window is None:  # objects that are binned in pixels have one
        window = source.kind != "temperature" or sky.nside != grid.nside
        if args.write_input:
            notes.append(
                f"{name} has the pixels' window; --no-pixel-window leaves it out"
                if window
                else f"no pixel window is applied to {name}; if the spectrum lacks it, "
                f"use --pixel-window"
            )
    return values, Tracer(
        spin=2 if source.kind == "shear" else 0,
        kind=source.kind.replace("overdensity", "counts") if args.kind else None,
        mask=mask,
        pixel_window=window,
        templates=tuple(map(averaged, source.templates)),
        pixel_variance=averaged(variance, power=2),
        **block,
    )


def _pixel_fwhm(nside: int) -> float:
    """Of the Gaussian that smooths like a pixel. Rotation moves each value by as much."""
    return (
        math.sqrt(-8 * math.log(2) * math.log(pixel_window(64, 64)[64]) / (64 * 65))
        * 64
        / nside
    )


def _chosen_edges(tracers: Sequence[Tracer], unit: str, notes: list[str]) -> list[float]:
    """Bins of whole pixels that are even in log θ, since each measures ℓ ≈ π / θ.

    Most modes are as small as a pixel, and show only at zero separation. But a map without
    its mean has Σ_{p≠q} w_p w_q d_p d_q = -Σ w_p² d_p², so bins that hold every pair
    measure those too. That is of use only if the noise is known.
    """
    grid, rng = (
        ducc().healpix.Healpix_Base(tracers[0].mask.nside, "RING"),
        np.random.default_rng(0),
    )
    pixels = np.concatenate([tracer.mask.pixels for tracer in tracers])
    first, second = grid.pix2vec(rng.choice(pixels, (2, 10_000)))
    # The farthest twentieth of the pairs are too few for bins of their own.
    reach = math.acos(np.quantile(np.sum(first * second, axis=1), 0.05).clip(-1, 1))
    pixel = math.sqrt(tracers[0].mask.pixel_area) / UNITS[unit]
    step = float(f"{1.05 * pixel:.2g}")  # a round number, and no less than a pixel
    last = max(2.0, reach / UNITS[unit] / step)
    most = max(8, _MOST_BINS // sum(tracer.n_components for tracer in tracers))
    count = min(most, math.ceil(_BINS_AN_OCTAVE * math.log2(last)))
    edges = [0.0, *(np.unique(np.geomspace(1, last, count).astype(int)) + 0.5) * step]
    closed = any(t.remove != "none" and t.noise_power for t in tracers)
    if closed:  # no pair is further apart than twice the radius about their centre
        centres = grid.pix2vec(pixels)
        cosines = centres @ (mean := centres.sum(axis=0)) / (np.linalg.norm(mean) or 1.0)
        end = (2 * math.acos(cosines.min().clip(-1, 1))) / UNITS[unit] + step
        edges[-1] = math.ceil(end / step) * step
    edges = [min(float(f"{edge:.6g}"), math.pi / UNITS[unit]) for edge in edges]
    notes.append(f"the bins are chosen: --edges {' '.join(f'{e:.10g}' for e in edges)}")
    if closed:
        notes.append(
            "they hold every pair, and so also measure a pixel's variance. If the noise is "
            "uncertain, leave out the last edge"
        )
    return edges


def _with_pairs(estimator: MapEstimator, asked: bool, notes: list[str]) -> np.ndarray:
    """The entries to keep: for each pair of tracers, its first run of bins with pairs."""
    bins, filled = estimator.bins, estimator.pairs > 0
    unused = ~np.isin(bins.edges[:, 0], bins.edges[filled, 0])
    if unused.all() or (asked and unused.any()):
        raise InputError(estimator.why_empty(unused))
    for rows in bins.blocks().values():
        has_pairs = filled[rows]
        filled[rows] &= np.cumsum(np.maximum.accumulate(has_pairs) & ~has_pairs) == 0
        if len(lost := rows[~filled[rows]]):
            notes.append(
                f"{len(lost)} bin(s) are left out, such as {bins.describe(lost[0])}, where "
                f"the masks have no pairs"
            )
    return filled


def _checked_time(estimator: MapEstimator, unit: str) -> float:
    """Refuse work that would take too long. It falls as nside³ or faster."""
    seconds, own = estimator.seconds(batch=1), estimator.nside
    if seconds <= _MOST_SECONDS:
        return seconds
    highest = own * (_MOST_SECONDS / 10 / seconds) ** (1 / 3)
    nside = max(n for n in range(1, max(1, int(highest)) + 1) if not own % n)
    size = math.sqrt(math.pi / 3) / nside / UNITS[unit]
    raise InputError(
        f"summing every pair at nside {own} would take about {seconds / 60:.0f} minutes. "
        f"Average the maps with --nside {nside}, whose pixels are {size:.2g} {unit} wide; "
        f"or end the bins sooner."
    )
