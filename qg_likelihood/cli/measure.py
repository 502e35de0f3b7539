"""The command ``measure``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood.arrays import Array
from qg_likelihood.cli.output import showing_notes
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import Field, PeriodicField, SightlinesField
from qg_likelihood.files import find, write_all
from qg_likelihood.measurement import format_measurement
from qg_likelihood.model import rough_exponential
from qg_likelihood.options import format_yaml
from qg_likelihood.readers.picca import Forest, is_fits, read_forests
from qg_likelihood.readers.series import read_pixels
from qg_likelihood.recipe import Recipe
from qg_likelihood.series import Series, rebinned_boxes, xi_of_boxes, xi_of_series

_FOR_PICCA = ("z_min", "z_max", "min_snr")
_FOR_TABLES = ("spacing", "periodic", "dims", "series", "column")
_NOT_PERIODIC = ("rebin", "keep_mean", "noise", "resolution", "k_max")


def measure(args: Namespace) -> None:
    """Estimate ξ. Nothing is written unless all that was asked for can be."""
    paths = [find(name, "field file") for name in args.files]
    if len(set(paths)) < len(paths) or args.output == args.write_input:
        raise InputError("the same file is named twice; name each once.")
    if {args.output.resolve(), args.write_input and args.write_input.resolve()} & set(
        paths
    ):
        raise InputError("the output would replace the field; choose another name.")
    if not args.write_input:
        _refuse(
            args,
            ("spectrum", "params", "noise", "resolution", "k_max"),
            "without --write-input",
        )
    picca = all(map(is_fits, paths))
    periodic = args.periodic or (args.dims or 1) > 1
    method = _forests if picca else _boxes if periodic else _series
    with showing_notes():
        spacing, xi, notes, field = method(paths, args)

    header = [f"Measured by qg-likelihood from {', '.join(p.name for p in paths)}", *notes]
    content = {args.output: format_measurement(args.output, spacing, xi, header)}
    if field:
        content[args.write_input] = _calibration_input(field, xi, args, picca)
    write_all(content, overwrite=args.force)
    print(*notes, *(f"Wrote {path}" for path in content), sep="\n")


#: The spacing, ξ, what to tell the user, and the field if it was asked for.
Result = tuple[float, Array, list[str], Field | None]


def _forests(paths: Sequence[Path], args: Namespace) -> Result:
    _refuse(args, _FOR_TABLES, "for picca files")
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
    return _sightlines(series, spacing, args, notes, pixel_window=True)


def _passes_cuts(forest: Forest, args: Namespace) -> bool:
    if args.min_snr is not None and forest.snr is None:
        raise InputError("a sightline has no MEANSNR in its header; leave --min-snr out.")
    cuts = (
        (args.z_min, forest.series.z),
        (forest.series.z, args.z_max),
        (args.min_snr, forest.snr),
    )
    return all(low is None or high is None or low <= high for low, high in cuts)


def _series(paths: Sequence[Path], args: Namespace) -> Result:
    series = [Series(row) for path in paths for row in _pixels(path, args)]
    return _sightlines(series, args.spacing or 1.0, args, [], pixel_window=False)


def _pixels(path: Path, args: Namespace) -> Array:
    _refuse(args, _FOR_PICCA, "for files other than picca's")
    dims = args.dims or 1
    values = read_pixels(
        path, dims=dims, n_lags=args.n_lags, layout=args.series, columns=args.column
    )
    return values.reshape(-1, *values.shape[-dims:])


def _sightlines(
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


def _boxes(paths: Sequence[Path], args: Namespace) -> Result:
    if args.write_input:
        _refuse(args, _NOT_PERIODIC, "in the calibration input of a periodic field")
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


def _refuse(args: Namespace, names: Sequence[str], where: str) -> None:
    for name in names:
        value = getattr(args, name)
        if value is not None and value is not False and value != []:
            raise InputError(
                f"--{name.replace('_', '-')} has no use {where}; leave it out."
            )


def _calibration_input(field: Field, xi: Array, args: Namespace, picca: bool) -> bytes:
    spectrum: dict[str, Any] = {"model": args.spectrum}
    if args.spectrum is None:
        lya = {"model": "lya_pd13", "A_F": 0.064, "n_F": -2.55}
        spectrum = lya if picca else rough_exponential(field, xi)
    block = {"spectrum": spectrum | dict(args.params), "n_lags": field.n_lags}
    described = {"field": field.to_options()}
    recipe = Recipe.from_options(block | described)
    with naming("--spectrum and --params"):
        recipe.mode_powers()
    block |= {"realisations": recipe.realisations, "seed": 0, **described}
    comment = (
        f"The field of {args.output.name}. Put `spectrum` near the fit that you expect."
    )
    return format_yaml(block, comment)
