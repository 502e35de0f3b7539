"""What picca's columns mean: each sightline's pixels, noise and resolution."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.sightlines.series import Series
from qg_likelihood.readers.picca.layouts import Entry, read_entries

_SPEED_OF_LIGHT = 299_792.458  # km/s
_LYMAN_ALPHA = 1215.67  # Å


@dataclass(frozen=True, kw_only=True)
class Forest:
    """One sightline. Its resolution is in km/s, and its scale in km/s per `unit`.

    Attributes
    ----------
    spacing, unit
        The size of a pixel, in km/s for a grid that is even in log λ, and else in Å.
    notes
        What was assumed in reading it.
    weight_samples
        If its noise is not known, rows of log λ and log WEIGHT at a few of its pixels.
    """

    series: Series
    spacing: float | None
    unit: str
    snr: float | None
    notes: tuple[str, ...]
    weight_samples: Array


def read_forests(path: Path) -> list[Forest]:
    """Read a file in either layout. A row that is absent is masked."""
    entries = read_entries(path)
    first = entries[0]
    named = "lin" if "LOGLAM" not in first.columns else "log"
    is_linear = first.header.get("WAVE_SOLUTION", named) == "lin"
    # A short forest fits both kinds of grid, so all in a file must be read as one kind.
    try:
        return [_forest(entry, is_linear) for entry in entries]
    except InputError as error:
        try:
            return [_forest(entry, not is_linear) for entry in entries]
        except InputError:
            raise error from None


def _forest(entry: Entry, is_linear: bool) -> Forest:
    with naming(entry.place), np.errstate(all="ignore"):
        columns, delta = entry.columns, np.asarray(entry.delta)
        if not delta.size or any(v.ndim > 1 for k, v in columns.items() if k != "RESOMAT"):
            raise InputError(
                "its columns must hold one number a row, and at least one row."
            )
        header = {k: options.real(v, k) for k, v in entry.header.items() if "MEAN" in k}
        log_lambda = (
            columns["LOGLAM"] if "LOGLAM" in columns else np.log10(columns["LAMBDA"])
        )
        wavelength = 10**log_lambda
        index, step = _pixel_numbers(wavelength if is_linear else log_lambda)
        scale = 1.0
        if is_linear:
            scale = float(2 * _SPEED_OF_LIGHT / (wavelength[0] + wavelength[-1]))
        elif step:
            step *= math.log(10) * _SPEED_OF_LIGHT

        notes = ["The deltas are blinded (DELTA_BLIND)"] * ("DELTA" not in columns)
        ivar, weight = columns.get("IVAR"), columns.get("WEIGHT", np.ones(len(delta)))
        # Only the files for P1D, which have MEANRESO, give the inverse variance of δ.
        if ivar is not None and "CONT" in columns and "MEANRESO" not in header:
            ivar = ivar * columns["CONT"] ** 2
            notes.append("IVAR is that of the flux, so the noise is 1 / (CONT sqrt(IVAR))")
        good = np.isfinite(delta) & (weight > 0) & (ivar is None or ivar > 0)

        def on_grid(column: Array, masked: float) -> Array:
            values = np.full(index[-1] + 1, masked)
            values[index[good]] = column[good]
            return values

        resolution = header.get("MEANRESO", 0.0)
        if is_linear and step and "RESOMAT" in columns and good.any():
            resolution = step * scale * _gaussian_width(columns["RESOMAT"][good])
            notes.append("The resolution is a Gaussian, matched to each mean RESOMAT")
        samples = np.flatnonzero(good & (ivar is None))[:: 1 + len(good) // 32]
        return Forest(
            series=Series(
                on_grid(delta, np.nan),
                # WEIGHT includes the variance of the forest itself, so it is not the noise.
                None if ivar is None else on_grid(ivar**-0.5, 0.0),
                resolution=resolution,
                z=header.get("MEANZ", float(wavelength.mean()) / _LYMAN_ALPHA - 1),
                scale=scale,
            ),
            spacing=step,
            unit="Angstrom" if is_linear else "km/s",
            snr=header.get("MEANSNR"),
            notes=tuple(notes),
            weight_samples=np.log([wavelength[samples], weight[samples]]).T,
        )


def _gaussian_width(matrix: Array) -> float:
    """The σ, in pixels, that with a pixel's window passes as much as the mean row does.

    The rows include that window. They are compared at one radian per pixel.
    """
    row = np.atleast_1d(matrix.mean(axis=0)).ravel()
    passed = abs(row @ np.exp(1j * np.arange(len(row)))) / row.sum()
    if not 0 < passed < np.inf:
        raise InputError("its RESOMAT is empty or not finite. Have picca write it again.")
    return math.sqrt(max(-2 * math.log(passed / np.sinc(0.5 / np.pi)), 0))


def _pixel_numbers(positions: Array) -> tuple[Indices, float | None]:
    """Where each row is on an even grid, and that grid's step."""
    steps = np.diff(positions)
    if not (np.isfinite(positions).all() and (steps > 0).all()):
        raise InputError("its wavelengths must be finite, and rise from row to row.")
    if not len(steps):
        return np.zeros(1, dtype=np.intp), None
    index = np.append(
        0, np.cumsum(np.rint(steps / np.median(steps[steps < 1.5 * steps.min()])))
    )
    limits.check(
        int(min(index[-1], 1e18)), limits.PIXELS, "its pixels", "Check its wavelengths."
    )
    step = np.ptp(positions) / index[-1]
    if np.abs(positions - positions[0] - step * index).max() > 0.02 * step:
        raise InputError(
            "its pixels are not evenly spaced, in wavelength or in its logarithm. Have "
            "picca put all sightlines on one such grid."
        )
    return index.astype(np.intp), float(step)
