"""From series of any origin to ξ and their field."""

from argparse import Namespace
from collections import Counter
from dataclasses import replace

import numpy as np

from qg_likelihood.cli.measure.common import Result
from qg_likelihood.errors import naming
from qg_likelihood.fields import SightlinesField
from qg_likelihood.fields.sightlines.series import Series, xi_of_series


def measure_sightlines(
    series: list[Series],
    spacing: float,
    args: Namespace,
    notes: list[str],
    *,
    pixel_window: bool,
) -> Result:
    if args.noise is not None:
        series = [replace(s, noise=np.full(len(s.values), args.noise)) for s in series]
    if args.resolution is not None:
        series = [replace(s, resolution=args.resolution) for s in series]
    factor, before = args.rebin or 1, sum(s.good.sum() for s in series)
    series = [s.rebinned(factor) for s in series]
    good, pixels = sum(s.good.sum() for s in series), sum(len(s.values) for s in series)
    if lost := before - factor * good:
        notes.append(
            f"{lost} of {before} good pixels fall in incomplete groups of {factor}"
        )
    if empty := sum(not s.good.any() for s in series):
        notes.append(f"{empty} series have no good pixel")
    series, remove_mean = [s for s in series if s.good.any()], not args.keep_mean
    with naming(", ".join(args.files[:3])):
        xi = xi_of_series(series, args.n_lags, remove_mean=remove_mean)
    notes.append(
        f"{len(series)} series, {good} good pixels of {pixels}, "
        f"{'each mean removed' if remove_mean else 'means kept'}"
    )
    field = None
    if args.write_input:
        alike = Counter(s.sightline() for s in series)
        field = SightlinesField(
            n_lags=args.n_lags,
            spacing=spacing * factor,
            remove_mean=remove_mean,
            pixel_window=pixel_window,
            rebin=factor,
            k_max=args.k_max,
            sightlines=[replace(line, count=count) for line, count in alike.items()],
        )
        if args.spectrum in (None, "exponential"):
            field = field.with_aliases()  # or its ξ would not be A exp(-r / r0)
    return spacing * factor, xi, notes, field
