"""``measure`` for picca's files."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qg_likelihood.cli.measure.common import Result, refuse
from qg_likelihood.cli.measure.sightlines import measure_sightlines
from qg_likelihood.errors import InputError
from qg_likelihood.readers.picca import Forest, read_forests

_FOR_TABLES = (
    "spacing",
    "periodic",
    "dims",
    "series",
    "column",
    "time_column",
    "error_column",
)


def measure_forests(paths: Sequence[Path], args: Namespace) -> Result:
    refuse(args, _FOR_TABLES, "for picca files")
    forests = [forest for path in paths for forest in read_forests(path)]
    kept = [forest for forest in forests if _passes_cuts(forest, args)]
    spacings = [forest.spacing for forest in kept if forest.spacing]
    if not spacings:
        raise InputError(
            f"none of the {len(forests)} sightlines passes the cuts; loosen them."
        )
    if max(spacings) > 1.001 * min(spacings):
        raise InputError(
            f"the pixels range from {min(spacings):.2f} to {max(spacings):.2f} km/s. "
            f"Measure files with different pixels apart."
        )
    series = [forest.series for forest in kept]
    if args.write_input and args.noise is None and any(s.noise is None for s in series):
        raise InputError(
            "these sightlines have no column IVAR, so their noise is not known (WEIGHT "
            "includes the forest's variance). Use picca's Pk1D deltas, or give --noise."
        )
    notes = [f"{len(kept)} of {len(forests)} sightlines pass the cuts; separations in km/s"]
    spacing = float(f"{np.median(spacings):.8g}")
    return measure_sightlines(series, spacing, args, notes, pixel_window=True)


def _passes_cuts(forest: Forest, args: Namespace) -> bool:
    if args.min_snr is not None and forest.snr is None:
        raise InputError("a sightline has no MEANSNR in its header; leave --min-snr out.")
    cuts = (
        (args.z_min, forest.series.z),
        (forest.series.z, args.z_max),
        (args.min_snr, forest.snr),
    )
    return all(low is None or high is None or low <= high for low, high in cuts)
