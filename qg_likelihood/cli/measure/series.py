"""``measure`` for series and periodic fields, from tables and arrays."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, zip_longest
from math import isclose
from pathlib import Path

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.cli.flags import refuse
from qg_likelihood.cli.measure.fiducial import estimated_parameters, named_spectrum
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import LagField, PeriodicField, SightlinesField
from qg_likelihood.fields.periodic import rebinned_boxes, xi_of_boxes
from qg_likelihood.fields.sightlines.geometry import Sightline
from qg_likelihood.fields.sightlines.series import (
    Series,
    describe_series,
    survey_of_series,
    with_weights,
    xi_of_series,
)
from qg_likelihood.readers.delimited import Reading
from qg_likelihood.readers.measure_header import WEIGHTED, trends_text
from qg_likelihood.readers.series import Columns, Pixels, read_pixels

#: The spacing, ξ, what to tell the user, and the field if it was asked for.
Result = tuple[float, Array, list[str], LagField | None]

_FOR_PICCA = ("z_min", "z_max", "min_snr")
_NOT_PERIODIC = ("rebin", "keep_mean", "noise", "resolution", "k_max")


def measure_series(paths: Sequence[Path], args: Namespace) -> Result:
    needs_noise = bool(args.write_input or args.weighted)
    files = [_pixels(path, args, needs_noise and args.noise is None) for path in paths]
    series = [
        Series(values, noise)
        for pixels in files
        for values, noise in zip_longest(pixels.values, pixels.noise)
    ]
    spacing, notes = _spacing(paths, files, args.spacing)
    if with_noise := sum(one.noise is not None for one in series):
        notes.append(
            f"the noise of {with_noise} of {len(series)} series is from their errors"
        )
    return measure_sightlines(series, spacing, args, notes, pixel_window=False)


def _pixels(path: Path, args: Namespace, noisy: bool) -> Pixels:
    refuse(args, _FOR_PICCA, "for files other than picca's")
    dims = args.dims or 1
    columns = Columns(
        layout=args.series,
        series=args.column,
        time=args.time_column,
        errors=args.error_column,
        bin_width=args.bin_times,
        reading=Reading(
            marks=[mark for mark in args.missing if mark != "none"],
            marks_are_complete="none" in args.missing,
            skipped=set(filter(None, args.skip_line)) if args.skip_line else None,
        ),
    )
    pixels = read_pixels(path, columns, dims=dims, n_lags=args.n_lags, with_noise=noisy)
    return replace(pixels, values=pixels.values.reshape(-1, *pixels.values.shape[-dims:]))


def _spacing(
    paths: Sequence[Path], files: Sequence[Pixels], given: float | None
) -> tuple[float, list[str]]:
    """The spacing, and what to say of it. The files that have times must agree."""
    timed = [(path, file) for path, file in zip(paths, files, strict=True) if file.spacing]
    if not timed:
        return given or 1.0, []
    source, first = timed[0]
    note = f"the times are {first.step} apart"
    for path, file in timed:
        is_close = isclose(file.spacing, first.spacing, rel_tol=0.01)
        if file.unit != first.unit or not is_close:
            raise InputError(
                f"{note} in {source}, but {file.step} in {path}. Measure them apart, or "
                f"give them one width with --bin-times."
            )
    if given:
        return given, [f"{note}, which --spacing makes {given:g}"]
    return first.spacing, [note]


def measure_boxes(paths: Sequence[Path], args: Namespace) -> Result:
    if args.write_input:
        refuse(args, _NOT_PERIODIC, "in the calibration input of a periodic field")
    dims, factor = args.dims or 1, args.rebin or 1
    files = [_pixels(path, args, bool(args.write_input)) for path in paths]
    stacks = [pixels.values for pixels in files]
    spacing, notes = _spacing(paths, files, args.spacing)
    if any(noise is not None for pixels in files for noise in pixels.noise):
        raise InputError(
            "a periodic field has no noise, so its input cannot hold these errors. Leave "
            "--periodic out, or pass --error-column none."
        )
    if len({stack.shape[1:] for stack in stacks}) > 1:
        raise InputError(
            "periodic fields must all have the same shape; measure them apart."
        )
    values = rebinned_boxes(np.concatenate(stacks), factor)
    n_grid, spacing = values.shape[-1], spacing * factor
    with naming(", ".join(args.files[:3])):
        xi = xi_of_boxes(values, args.n_lags, dims, remove_mean=not args.keep_mean)
    shape = " x ".join([str(n_grid)] * dims)
    notes.append(f"{len(values)} periodic field(s) of {shape} points")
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


def measure_sightlines(
    series: list[Series],
    spacing: float,
    args: Namespace,
    notes: list[str],
    *,
    pixel_window: bool,
) -> Result:
    factor = args.rebin or 1
    trends = {"remove_mean": not args.keep_mean, "remove_slope": args.remove_slope}

    def measured(series: list[Series]) -> Array:
        with naming(", ".join(args.files[:3])):
            return xi_of_series(series, args.n_lags, **trends)

    def field_of(sightlines: Sequence[Sightline]) -> SightlinesField:
        field = SightlinesField(
            n_lags=args.n_lags,
            spacing=spacing * factor,
            pixel_window=pixel_window,
            rebin=factor,
            k_max=args.k_max,
            sightlines=sightlines,
            **trends,
        )
        # Without its aliases, the exponential's ξ would not be A exp(-r / r0).
        return field.with_aliases() if args.spectrum in (None, "exponential") else field

    series = _prepared(series, args, notes)
    xi = measured(series)
    if args.weighted:
        if any(s.noise is None for s in series):
            raise InputError(
                "--weighted needs the noise of every series. Give a column of errors, or "
                "--noise."
            )
        plain = field_of(survey_of_series(series))
        estimate = estimated_parameters(plain, series, xi[0], args)
        spectrum, powers = named_spectrum(plain, xi, args.spectrum, estimate)
        with naming("--spectrum and --params"):
            series = with_weights(series, plain.signal_variances(powers))
        xi, name = measured(series), spectrum.pop("model")
        params = "".join(f" {key}={value:g}" for key, value in spectrum.items())
        notes.append(
            f"{WEIGHTED} by its noise, for the spectrum {name}{params}"
            if survey_of_series(series).is_weighted
            else "The noise is even, so all pixels have the same weight"
        )
    if args.write_input or args.weighted:
        notes += _noise_beyond(xi[0], series)
    field = field_of(describe_series(series)) if args.write_input else None
    if field:  # the defaults of --params need the pixels, which go no further than here
        args.params = [*estimated_parameters(field, series, xi[0], args).items()]
    return spacing * factor, xi, notes, field


def _noise_beyond(xi0: float, series: list[Series]) -> list[str]:
    """A warning, if the noise alone would make the pixels vary more than they do."""
    weights = np.concatenate([one.pixel_weights for one in series]) ** 2
    shares = weights / weights.sum() * np.concatenate([one.sigma for one in series]) ** 2
    noise, error = shares.sum(), np.sqrt(2 * shares @ shares)
    lost = 2 * len(series) / np.count_nonzero(weights)  # to the trends, at most
    if xi0 >= noise * (0.8 - lost) - 3 * error:
        return []
    return [
        f"WARNING: the noise alone has a variance of {noise:.3g}, but xi0 is only "
        f"{xi0:.3g}. Check that the errors have the unit of the values"
    ]


def _prepared(series: list[Series], args: Namespace, notes: list[str]) -> list[Series]:
    """The series as the flags have them, without empty ones. `notes` says what is lost."""
    if args.noise is not None:
        series = [replace(s, noise=np.full(len(s.values), args.noise)) for s in series]
    if args.resolution is not None:
        series = [replace(s, resolution=args.resolution) for s in series]
    factor, before = args.rebin or 1, sum(np.count_nonzero(s.good) for s in series)
    if factor > 1:
        series = [s.rebinned(factor) for s in series]
    counts = [int(np.count_nonzero(s.good)) for s in series]
    good, pixels = sum(counts), sum(len(s.values) for s in series)
    if lost := before - factor * good:
        notes.append(
            f"{lost} of {before} good pixels fall in incomplete groups of {factor}"
        )
    if empty := counts.count(0):
        notes.append(f"{empty} series have no good pixel")
    notes.append(
        f"{len(series) - empty} series, {good} good pixels of {pixels}, "
        f"{trends_text(not args.keep_mean, args.remove_slope)}"
    )
    return list(compress(series, counts))
