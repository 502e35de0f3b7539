"""``measure`` for HEALPix maps: temperature, counts and shear under a mask."""

import functools
import gzip
import io
import itertools
import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.angular import FULL_SKY, UNITS
from qg_likelihood.fields.binned.mask import Mask, resampled
from qg_likelihood.fields.binned.pair_sums import MapEstimator
from qg_likelihood.readers.healpix import FRAMES, SkyMap, read_map, read_mask
from qg_likelihood.readers.measure_header import map_text

_MOST_SECONDS, _SILENT_SECONDS = 1800, 5
#: A single map takes so many times longer than one of many, which share their geometry.
_ALONE = 3


@dataclass(frozen=True)
class _Tracer:
    """One map, with a row for each component. `noise` is the power per steradian."""

    path: Path
    kind: str
    sky: SkyMap
    noise: float | None = None

    @property
    def spin(self) -> int:
        return 2 * (self.kind == "shear")


@dataclass(frozen=True)
class MapMeasurement:
    """ξ, and how it was measured.

    Attributes
    ----------
    unmasked
        The same bins and tracers on the whole sky.
    field
        The block ``field`` of a calibration input, but for its mask.
    """

    xi: Array
    unmasked: AngularField
    mask: Mask
    field: dict[str, Any]
    notes: list[str]

    def formatted(self, path: Path, header: Sequence[str]) -> bytes:
        """A row for each pair of tracers and bin, and a column for each statistic."""
        bins = self.unmasked.bins
        labels, rows = np.unique(
            np.hstack([bins.pairs, bins.edges]), axis=0, return_inverse=True
        )
        names = list(dict.fromkeys(bins.statistics.tolist()))
        values = np.full((len(labels), len(names)), np.nan)
        values[rows.ravel(), [names.index(name) for name in bins.statistics]] = self.xi
        titles = ["tracer1", "tracer2", "theta_min", "theta_max"]
        titles += ["xi"] if names == ["w"] else names
        first = 2 * (self.unmasked.n_tracers == 1)
        text = "\n".join([*header, " ".join(titles[first:])])
        formats = ["%.15g"] * (4 - first) + ["%.17g"] * len(names)
        file, text = io.BytesIO(), text.encode("ascii", "replace").decode()
        np.savetxt(file, np.hstack([labels[:, first:], values]), formats, header=text)
        content = file.getvalue()
        return gzip.compress(content, mtime=0) if path.suffix == ".gz" else content


def measure_maps(paths: Sequence[Path], args: Namespace) -> MapMeasurement:
    """Bring the maps and the mask to one grid, and sum over its pairs of pixels."""
    if args.edges is None:
        raise InputError("a map needs its bins, as in --unit deg --edges 1 2 4 8.")
    if args.output.suffix.lower() == ".npy":
        raise InputError("the output holds a header and edges; give it a name in .txt.")
    notes: list[str] = []
    tracers = list(_read_tracers(paths, args, notes))
    spins, unit = [tracer.spin for tracer in tracers], args.unit or "deg"
    with naming("--edges"):
        unmasked = AngularField(
            area=FULL_SKY,
            unit=unit,
            edges=args.edges,
            tracers=[{"spin": spin} for spin in spins],  # type: ignore[arg-type]
        )
    remove = _removal(tracers, args.remove)
    given = None
    if args.mask:
        given = read_mask(
            {"file": args.mask, "ordering": args.mask_ordering, "column": args.mask_column}
        )
    frame = _common_frame(tracers, given, args.mask, notes)
    nside = _common_nside(tracers, args.nside)
    averaged = [_averaged(tracer, given, nside, notes) for tracer in tracers]
    weights = functools.reduce(np.minimum, (own for own, _ in averaged))
    if not weights.any():
        raise InputError(
            "no pixel is both kept by the mask and seen in every map. Check that the mask "
            "is 1 where there are data, and check the orderings."
        )
    mask = Mask.of_weights(weights, frame)
    estimator = MapEstimator(
        replace(unmasked, area=None, mask=mask, remove=remove).observed,
        unmasked.bins,
        unmasked.radians,
    )
    seconds = _checked_time(estimator, unit)

    maps = [values[:, estimator.pixels] for _, values in averaged]
    for number, tracer in enumerate(tracers):
        maps[number], tracers[number] = _with_noise(
            tracer, maps[number], estimator, args, notes
        )
    xi = estimator.measure(np.vstack(maps)[None], progress=seconds > _SILENT_SECONDS)[0]

    area = mask.area / UNITS["deg"] ** 2
    notes.append(f"{mask.n_pixels} pixels are kept, which weigh {area:.5g} square degrees")
    notes.append(map_text(mask, "map", remove, unit))
    field: dict[str, Any] = {"kind": "angular", "estimator": "map", "remove": remove}
    if args.write_input:
        field |= _smoothing(tracers, nside, args, notes)
    field |= {"unit": unit, "edges": args.edges}
    field["tracers"] = [
        {"spin": t.spin, "noise": float(f"{t.noise or 0:.6g}")} for t in tracers
    ]
    return MapMeasurement(xi, unmasked, mask, field, list(dict.fromkeys(notes)))


def _read_tracers(
    paths: Sequence[Path], args: Namespace, notes: list[str]
) -> Iterator[_Tracer]:
    """The kinds take the files' columns in turn: two for shear, and one for the others."""
    listed = args.kind or ["temperature"]
    kinds = itertools.cycle(listed) if len(listed) == 1 else iter(listed)
    kind, count = next(kinds, None), 0
    waiting: list[tuple[Path, SkyMap]] = []
    for path in paths:
        width = 2 if kind == "shear" and not waiting else 1
        sky = read_map(path, args.column or width, args.ordering)
        for row, name in enumerate(sky.names):
            waiting.append((path, replace(sky, values=sky.values[[row]], names=(name,))))
            if kind and len(waiting) == 1 + (kind == "shear"):
                count += 1
                yield _tracer(count, kind, waiting, args, notes)
                kind, waiting = next(kinds, None), []
    if waiting or (kind and len(listed) > 1):
        raise InputError(
            f"the columns that were read do not make up {', '.join(listed)}. Give --kind "
            f"once for all maps, or once for each. Shear takes two columns or two files, "
            f"and --column chooses the columns of every file."
        )


def _tracer(
    number: int,
    kind: str,
    columns: list[tuple[Path, SkyMap]],
    args: Namespace,
    notes: list[str],
) -> _Tracer:
    path, sky = columns[0]
    source = " and ".join(
        p.name + f" column {s.names[0]}" * (len(s.all_names) > 1) for p, s in columns
    )
    note = f"tracer {number} is {kind}, from {source}"
    if kind == "shear":
        second = columns[1][1]
        if (second.nside, second.frame) != (sky.nside, sky.frame):
            raise InputError(f"{source} differ in nside or in frame, so are not one shear.")
        flips = [args.flip_g1, args.flip_g2]
        if not any(flips) and sky.convention == "IAU":
            flips[1] = True
            note += ", whose header says IAU"
        signs = np.where(flips, -1.0, 1.0)[:, None]
        values = np.vstack([sky.values, second.values]) * signs
        sky = replace(sky, values=values, seen=sky.seen & second.seen)
        first, last = ("-" * flip for flip in flips)
        note += f"; HEALPix's (Q, U) is taken to be ({first}first, {last}second)"
    elif not args.kind and sky.values.min() >= 0 and not (sky.values % 1).any():
        notes.append(f"WARNING: {source} looks like counts. If so, give --kind counts")
    notes.append(note)
    return _Tracer(path, kind, sky)


def _removal(tracers: Sequence[_Tracer], asked: str | None) -> str:
    counts = any(tracer.kind == "counts" for tracer in tracers)
    if counts and asked == "none":
        raise InputError(
            "counts are divided by their own mean, so they always lose it. Give --remove "
            "mean or dipole; or make the overdensity yourself, and leave --kind out."
        )
    if asked not in (None, "none") and all(tracer.spin for tracer in tracers):
        raise InputError("--remove has no use for shear alone; leave it out.")
    return asked or ("mean" if counts else "none")


def _common_frame(
    tracers: Sequence[_Tracer], mask: Mask | None, mask_path: Path, notes: list[str]
) -> str | None:
    files = {tracer.sky.frame: tracer.path for tracer in tracers}
    files |= {mask.frame: mask_path} if mask else {}
    stated = [(frame, path) for frame, path in files.items() if frame]
    if len(stated) > 1:
        (one, first), (other, second) = stated[:2]
        raise InputError(
            f"{first} is in {FRAMES[one]} coordinates, but {second} is in {FRAMES[other]} "
            f"ones. Rotate one of them, as with healpy.Rotator(coord=[{other!r}, {one!r}])"
            f".rotate_map_pixel, and write it with coord={one!r}."
        )
    if stated and None in files:
        notes.append(
            f"{files[None].name} states no frame, and is taken to be "
            f"{FRAMES[stated[0][0]]}, as {stated[0][1].name} is"
        )
    return stated[0][0] if stated else None


def _common_nside(tracers: Sequence[_Tracer], asked: int | None) -> int:
    coarse, fine = (pick(tracers, key=lambda t: t.sky.nside) for pick in (min, max))
    if asked is None and coarse.sky.nside != fine.sky.nside:
        raise InputError(
            f"{coarse.path} has nside {coarse.sky.nside}, but {fine.path} has "
            f"{fine.sky.nside}. Average them to one grid with --nside {coarse.sky.nside}."
        )
    if asked and asked > coarse.sky.nside:
        raise InputError(
            f"--nside can only lower the resolution, and {coarse.path} has nside "
            f"{coarse.sky.nside}."
        )
    return asked or coarse.sky.nside


def _averaged(
    tracer: _Tracer, mask: Mask | None, nside: int, notes: list[str]
) -> tuple[Array, Array]:
    """The weights and the values at `nside`. Counts become a density per unit of weight."""
    sky, name = tracer.sky, tracer.path.name
    weights = np.ones(sky.seen.size)
    if mask:
        with naming(f"the mask and {tracer.path}"):
            weights = resampled(mask.weights, sky.nside)
        if mask.nside != sky.nside:
            notes.append(f"the mask is brought from nside {mask.nside} to {sky.nside}")
        if mask.nside > sky.nside and tracer.kind == "temperature":
            # What the mask hides is mixed into the whole of the larger pixel.
            weights = weights * (resampled(1.0 * (mask.weights == 0), sky.nside) == 0)
            notes.append(f"pixels of {name} that are partly masked are left out")
    if unseen := np.count_nonzero(weights[~sky.seen]):
        notes.append(f"{unseen} pixels of {name} are UNSEEN, and are left out")
    weights *= sky.seen
    least = 0.0 if tracer.kind == "counts" else -1e100
    bad = ~((sky.values >= least) & (sky.values < 1e100)) & (weights > 0)
    if bad.any():
        raise InputError(
            f"{tracer.path} is {sky.values[bad][0]:g} in pixel {bad.any(axis=0).argmax()} "
            f"(RING), which the mask keeps; {bad.any(axis=0).sum()} pixels cannot be "
            f"{tracer.kind}. Mask them, or set them to healpy.UNSEEN."
        )
    totals = np.where(weights > 0, sky.values, 0.0)
    if tracer.kind != "counts":
        totals *= weights
    elif (totals % 1).any():
        notes.append(
            f"WARNING: the counts of {name} are not whole numbers. If they are weighted, "
            f"or are corrected for the mask already, their noise is not Poisson's"
        )
    if nside != sky.nside:
        with naming(f"--nside and {tracer.path}"):
            weights, totals = resampled(weights, nside), resampled(totals, nside)
        notes.append(f"{name} is averaged from nside {sky.nside} to {nside}")
    return weights, np.divide(totals, weights, out=totals, where=weights > 0)


def _with_noise(
    tracer: _Tracer,
    values: Array,
    estimator: MapEstimator,
    args: Namespace,
    notes: list[str],
) -> tuple[Array, _Tracer]:
    """Counts N become δ = N / (n w) - 1, with n = ΣN / Σw. Their noise power is Ω / n."""
    weights, name = estimator.weights[0], tracer.path.name
    own_area = math.pi / (3 * tracer.sky.nside**2)
    if tracer.kind == "counts":
        if not (mean := float(np.average(values[0], weights=weights))):
            raise InputError(f"{tracer.path} has no counts under the mask.")
        density = mean / own_area * UNITS["deg"] ** 2
        notes.append(f"{name} has {density:.5g} objects per square degree")
        return values / mean - 1, replace(tracer, noise=own_area / mean)
    if args.noise is not None:
        return values, replace(tracer, noise=args.noise**2 * own_area)
    if tracer.kind == "shear" and args.write_input:
        noise = float(np.mean(weights * values**2)) * estimator.tracers[0].mask.pixel_area
        notes.append(
            f"the noise of {name} is taken from its variance, which includes the signal: "
            f"{math.sqrt(noise / own_area):.3g} in a pixel. Set it with --noise"
        )
        return values, replace(tracer, noise=noise)
    if args.write_input:
        notes.append(f"{name} is taken to have no noise. Set it with --noise")
    return values, tracer


def _checked_time(estimator: MapEstimator, unit: str) -> float:
    """Refuse work that would take too long. It falls as nside³ or faster."""
    seconds, own = _ALONE * estimator.seconds, estimator.nside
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


def _smoothing(
    tracers: Sequence[_Tracer], nside: int, args: Namespace, notes: list[str]
) -> dict[str, Any]:
    """The field's beam and pixel window. Objects that are binned in pixels have one."""
    window = args.pixel_window
    if window is None:
        window = any(t.kind != "temperature" or t.sky.nside != nside for t in tracers)
        notes.append(
            "the input has the pixels' window; --no-pixel-window leaves it out"
            if window
            else "no pixel window is applied; if the spectrum lacks it, use --pixel-window"
        )
    return ({"beam": args.beam} if args.beam else {}) | {"pixel_window": window}
