"""``measure`` for picca's files."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from qg_likelihood.cli.flags import refuse
from qg_likelihood.cli.measure.series import Result, measure_sightlines
from qg_likelihood.errors import InputError
from qg_likelihood.readers.picca import Forest, read_forests

_FOR_TABLES = ("spacing", "periodic", "dims", "series", "column")
_FOR_SERIES = ("time_column", "error_column", "missing", "skip_line", "bin_times")
_MANY_FILES = 5
_EVEN_WEIGHTS = 0.1  # the scatter of log WEIGHT that one level of noise may leave


def measure_forests(paths: Sequence[Path], args: Namespace) -> Result:
    kept: list[Forest] = []
    total = 0
    with tqdm(paths, "Reading", unit=" files", disable=len(paths) < _MANY_FILES) as bar:
        for path in bar:
            forests = read_forests(path)  # first, since it may not be picca's at all
            refuse(args, _FOR_TABLES + _FOR_SERIES, "for picca files")
            kept += [forest for forest in forests if _passes_cuts(forest, args)]
            total += len(forests)
    if not any(forest.spacing for forest in kept):
        raise InputError(f"none of the {total} sightlines passes the cuts; loosen them.")
    spacing, unit = _common_pixel(kept)
    notes = [
        f"{len(kept)} of {total} sightlines pass the cuts; separations in {unit}",
        *dict.fromkeys(note for forest in kept for note in forest.notes),
    ]
    series = [forest.series for forest in kept]
    if args.write_input or args.weighted:
        _check_noise([f for f in kept if f.series.noise is None], args)
        sharp = sum(not s.resolution for s in series if s.good.any())
        if sharp and args.resolution is None:
            notes.append(
                f"WARNING: {sharp} sightlines have no MEANRESO, so their resolution is "
                f"taken as 0, which lowers the fitted power. Give --resolution, in km/s "
                f"(about 75 for BOSS, and 45 for DESI)"
            )
    return measure_sightlines(series, spacing, args, notes, pixel_window=True)


def _passes_cuts(forest: Forest, args: Namespace) -> bool:
    if args.min_snr is not None and forest.snr is None:
        raise InputError("a sightline has no MEANSNR in its header; leave --min-snr out.")
    z = forest.series.z
    cuts = (args.z_min, z), (z, args.z_max), (args.min_snr, forest.snr)
    return all(low is None or high is None or low <= high for low, high in cuts)


def _common_pixel(forests: Sequence[Forest]) -> tuple[float, str]:
    """The size of a pixel, and its unit."""
    unit, spacings = forests[0].unit, [f.spacing for f in forests if f.spacing]
    if any(forest.unit != unit for forest in forests):
        raise InputError(
            "some files have a linear wavelength grid, and some a logarithmic one. "
            "Measure them apart."
        )
    if max(spacings) > 1.001 * min(spacings):
        raise InputError(
            f"the pixels range from {min(spacings):.2f} to {max(spacings):.2f} {unit}. "
            f"Measure files with different pixels apart."
        )
    return float(f"{np.median(spacings):.8g}"), unit


def _check_noise(without_ivar: Sequence[Forest], args: Namespace) -> None:
    """One --noise can stand in for IVAR only if WEIGHT depends on the wavelength alone."""
    if not without_ivar:
        return
    log_lambda, log_weight = np.concatenate([f.weight_samples for f in without_ivar]).T
    scatter = 0.0
    if len(log_lambda) > 4:
        cubic = np.vander(log_lambda - log_lambda.mean(), 4)
        scatter = np.std(log_weight - cubic @ np.linalg.lstsq(cubic, log_weight)[0])
    problem = (
        f"{len(without_ivar)} sightlines have no column IVAR, so their noise is not known "
        f"(WEIGHT includes the forest's variance)."
    )
    remedy = (
        "Have picca write its Pk1D deltas, or tables (`save format = BinTableHDU`), which "
        "have IVAR since September 2024"
    )
    if not scatter <= _EVEN_WEIGHTS:
        raise InputError(
            f"{problem} One --noise cannot describe them, since WEIGHT differs by a factor "
            f"of {np.exp(scatter):.2g} between pixels of like wavelength. {remedy}. Or "
            f"measure xi alone, and use `calibrate --mocks`."
        )
    if args.noise is None:
        raise InputError(f"{problem} {remedy}; or give --noise.")
