"""``measure`` for tables and arrays: series, and periodic fields."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.cli.measure.common import Result, refuse
from qg_likelihood.cli.measure.sightlines import measure_sightlines
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import PeriodicField
from qg_likelihood.fields.periodic.estimator import rebinned_boxes, xi_of_boxes
from qg_likelihood.fields.sightlines.series import Series
from qg_likelihood.readers.series import read_pixels

_FOR_PICCA = ("z_min", "z_max", "min_snr")


_NOT_PERIODIC = ("rebin", "keep_mean", "noise", "resolution", "k_max")


def measure_series(paths: Sequence[Path], args: Namespace) -> Result:
    series = [Series(row) for path in paths for row in _pixels(path, args)]
    return measure_sightlines(series, args.spacing or 1.0, args, [], pixel_window=False)


def _pixels(path: Path, args: Namespace) -> Array:
    refuse(args, _FOR_PICCA, "for files other than picca's")
    dims = args.dims or 1
    values = read_pixels(
        path, dims=dims, n_lags=args.n_lags, layout=args.series, columns=args.column
    )
    return values.reshape(-1, *values.shape[-dims:])


def measure_boxes(paths: Sequence[Path], args: Namespace) -> Result:
    if args.write_input:
        refuse(args, _NOT_PERIODIC, "in the calibration input of a periodic field")
    dims, factor = args.dims or 1, args.rebin or 1
    stacks = [_pixels(path, args) for path in paths]
    if len({stack.shape[1:] for stack in stacks}) > 1:
        raise InputError(
            "periodic fields must all have the same shape; measure them apart."
        )
    values = rebinned_boxes(np.concatenate(stacks), factor)
    n_grid, spacing = values.shape[-1], (args.spacing or 1.0) * factor
    with naming(", ".join(args.files[:3])):
        xi = xi_of_boxes(values, args.n_lags, dims, remove_mean=not args.keep_mean)
    notes = [
        f"{len(values)} periodic field(s) of {' x '.join([str(n_grid)] * dims)} points"
    ]
    flat = values.reshape(len(values), -1)
    share = 1 - xi[0] / np.mean(flat**2 if args.keep_mean else flat.var(axis=1))
    if share > 1e-12:
        notes.append(f"the Nyquist modes, with {share:.2%} of the variance, are left out")
    field = None
    if args.write_input:
        field = PeriodicField(
            n_lags=args.n_lags,
            length=n_grid * spacing,
            n_grid=n_grid,
            dims=dims,
            count=len(values),
        )
    return spacing, xi, notes, field
