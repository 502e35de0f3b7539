"""``measure`` for HEALPix maps: temperature, counts and shear, each under its mask."""

import functools
import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.cli.measure.map_files import MapFiles, Source
from qg_likelihood.cli.measure.masked_map import MaskedMap
from qg_likelihood.cli.output import by_statistic, format_xi
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.bins import SPINS
from qg_likelihood.fields.binned.mask import ducc
from qg_likelihood.fields.binned.pair_sums import MapEstimator
from qg_likelihood.fields.binned.sky import keeps_pixels
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.measure_header import map_lines

_MOST_SECONDS, _SILENT_SECONDS = 1800, 5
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
        labels, values, names = by_statistic(bins, bins.edges, self.xi)
        titles = ["tracer1", "tracer2", "theta_min", "theta_max"]
        if self.field.n_tracers == 1:
            labels, titles = labels[:, 2:], titles[2:]
        formats = ["%.15g"] * len(titles) + ["%.17g"] * len(names)
        titles += ["xi"] if names == ["w"] else names
        return format_xi(path, [labels, values], header, titles, formats)


def measure_maps(paths: Sequence[Path], args: Namespace) -> MapMeasurement:
    """Bring the maps and their masks to one grid, and sum over its pairs of pixels."""
    if args.output.suffix.lower() == ".npy":
        raise InputError("the output holds a header and edges; give it a name in .txt.")
    notes: list[str] = []
    args.unit = unit = args.unit or "deg"
    files = MapFiles(paths, args, notes)
    sources = files.sources()
    # Rotation blurs a map by one of its own pixels, so the coarsest stays as it is.
    coarsest = min(sources, key=lambda s: (s.sky.nside, s.kind != "temperature")).sky
    nside = _common_nside(sources, args.nside)
    masked = [MaskedMap(source, args, notes) for source in sources]
    grids = [each.weights_at(nside, coarsest.frame) for each in masked]
    shared = functools.reduce(np.intersect1d, (grid.pixels for grid in grids))
    if len(args.mask) < 2 and 0 < len(shared) < max(len(grid.pixels) for grid in grids):
        notes.append("only pixels of every map are kept; for more, give each its --mask")
        grids = [grid.only(np.isin(grid.pixels, shared)) for grid in grids]
    maps, tracers = zip(*map(MaskedMap.observed, masked, grids), strict=True)

    edges = args.edges or _chosen_edges(tracers, unit, notes)
    field = AngularField(estimator="map", unit=unit, edges=edges, tracers=tracers)
    estimator = MapEstimator(field.observed, field.bins, field.radians)
    seconds = _checked_time(estimator, unit)
    grid = replace(maps[0], pixels=estimator.pixels)
    values = np.vstack([sky.at(grid) for sky in maps])
    sums = estimator.sums(values[None], progress=seconds > _SILENT_SECONDS)[0]
    kept = _with_pairs(estimator, bool(args.edges), notes)

    for number, tracer in enumerate(field.observed, 1):
        area = tracer.mask.area / UNITS["deg"] ** 2
        which = f"of tracer {number}, " if len(args.mask) > 1 else ""
        count = f"{which}{tracer.mask.n_pixels} pixels"
        notes.append(f"{count} are kept, which weigh {area:.5g} square degrees")
        notes += [f"WARNING: {warning}" for warning in tracer.warnings(number)]
    notes = [*dict.fromkeys(notes), *map_lines(field)]
    xi, units = sums[kept] / estimator.pairs[kept], [source.unit for source in sources]
    return MapMeasurement(xi, field.cut(kept), units, files.opened, notes)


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


def _chosen_edges(tracers: Sequence[Tracer], unit: str, notes: list[str]) -> list[float]:
    """Bins of whole pixels that are even in log θ, since each measures ℓ ≈ π / θ.

    Most modes are as small as a pixel, and show only at zero separation. But a map without
    its mean has Σ_{p≠q} w_p w_q d_p d_q = -Σ w_p² d_p², so bins that hold every pair
    measure those too. The fit then rests on the noise being right.
    """
    grid = ducc().healpix.Healpix_Base(tracers[0].mask.nside, "RING")
    pixels = np.concatenate([tracer.mask.pixels for tracer in tracers])
    first, second = grid.pix2vec(np.random.default_rng(0).choice(pixels, (2, 10_000)))
    angles = np.arccos(np.sum(first * second, axis=1).clip(-1, 1)) / UNITS[unit]
    # The farthest twentieth of the pairs are too few for bins of their own.
    reach = np.quantile(angles, 0.95)
    pixel = math.sqrt(tracers[0].mask.pixel_area) / UNITS[unit]
    step = float(f"{1.05 * pixel:.2g}")  # a round number, and no less than a pixel
    last = max(2.0, reach / step)
    most = max(8, _MOST_BINS // sum(tracer.n_components for tracer in tracers))
    count = min(most, math.ceil(_BINS_AN_OCTAVE * math.log2(last)))
    edges = [0.0, *(np.unique(np.geomspace(1, last, count).astype(int)) + 0.5) * step]
    # Between two patches a bin may have no pairs, and then joins the next.
    pairs = np.histogram(angles[angles > 0], edges)[0]
    edges = list(np.compress([True, *((pairs > 0) | (pairs.cumsum() == 0))], edges))
    spins, n_pixels = {tracer.spin for tracer in tracers}, len(np.unique(pixels))
    statistics = {name for name in SPINS if set(SPINS[name]) <= spins}
    loses_mean = any(tracer.remove != "none" for tracer in tracers)
    # Cells do not resolve that sum.
    closed = loses_mean and keeps_pixels(tracers, statistics, n_pixels**2)
    if closed:  # no pair is further apart than twice the radius about their centre
        centres = grid.pix2vec(pixels)
        cosines = centres @ (mean := centres.sum(axis=0)) / (np.linalg.norm(mean) or 1.0)
        end = (2 * math.acos(cosines.min().clip(-1, 1))) / UNITS[unit] + step
        edges[-1] = max(edges[-1], math.ceil(end / step) * step)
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
