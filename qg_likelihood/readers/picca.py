"""Lyα forest sightlines from the delta files of picca (github.com/igmhub/picca)."""

import gzip
import io
import math
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import read_bytes
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.sightlines.series import Series

_SPEED_OF_LIGHT = 299_792.458  # km/s
_LYMAN_ALPHA = 1215.67  # Å
_FITS_MARK = b"SIMPLE  ="


@dataclass(frozen=True)
class Forest:
    """One sightline, its pixel size in km/s, and its signal-to-noise ratio if known."""

    series: Series
    spacing: float | None
    snr: float | None


def is_fits(path: Path) -> bool:
    """Whether a file begins as FITS does, gzipped or not."""
    try:
        with gzip.open(path) as packed:
            return packed.read(len(_FITS_MARK)) == _FITS_MARK
    except (OSError, EOFError, zlib.error):
        with path.open("rb") as file:
            return file.read(len(_FITS_MARK)) == _FITS_MARK


def read_forests(path: Path) -> list[Forest]:
    """Read a file with one table for each sightline. A row that is absent is masked."""
    forests = []
    for number, (header, columns) in enumerate(_tables(path), start=1):
        with naming(f"{path}, extension {number}"), np.errstate(all="ignore"):
            forests.append(_forest(header, columns))
    if not forests:
        raise InputError(f"{path} holds no table. Give picca's delta files.")
    return forests


def _tables(path: Path) -> list[tuple[dict[str, Any], dict[str, Array]]]:
    """The keywords and the columns that we use, of each extension."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(f"reading {path} needs astropy: pip install astropy") from None
    content = read_bytes(path)
    try:
        # astropy only warns of a truncated file, and drops the rest of it.
        with (
            warnings.catch_warnings(action="error"),
            fits.open(io.BytesIO(content)) as file,
        ):
            return [
                (
                    {k: hdu.header.get(k) for k in ("MEANZ", "MEANSNR", "MEANRESO")},
                    {
                        name.upper(): np.array(hdu.data[name], dtype=np.float64)
                        for name in (hdu.columns.names if hasattr(hdu, "columns") else ())
                        if name.upper() in ("LOGLAM", "LAMBDA", "DELTA", "IVAR", "WEIGHT")
                    },
                )
                for hdu in file[1:]
            ]
    except Exception as error:  # astropy raises many kinds
        raise InputError(
            f"{path} is a damaged FITS file ({error}). Copy it again."
        ) from None


def _forest(header: dict[str, Any], columns: dict[str, Array]) -> Forest:
    if "DELTA" not in columns or not {"LOGLAM", "LAMBDA"} & set(columns):
        raise InputError(
            "this is not a table with the columns DELTA and LOGLAM or LAMBDA. Have picca "
            "write one table for each sightline, and not images."
        )
    if {column.ndim for column in columns.values()} != {1} or not len(columns["DELTA"]):
        raise InputError("its columns must hold one number a row, and at least one row.")
    log_lambda = columns["LOGLAM"] if "LOGLAM" in columns else np.log10(columns["LAMBDA"])
    index, step = _pixel_numbers(log_lambda)
    weight = columns.get("IVAR", columns.get("WEIGHT", np.ones(len(index))))
    good = np.isfinite(columns["DELTA"]) & (weight > 0)
    values, noise = np.full(index[-1] + 1, np.nan), np.zeros(index[-1] + 1)
    values[index[good]] = columns["DELTA"][good]
    noise[index[good]] = weight[good] ** -0.5
    known = {k: options.real(v, k) for k, v in header.items() if v is not None}
    return Forest(
        Series(
            values,
            # WEIGHT includes the variance of the forest itself, so it is not the noise.
            noise if "IVAR" in columns else None,
            resolution=known.get("MEANRESO", 0.0),
            z=known.get("MEANZ", float(np.mean(10**log_lambda)) / _LYMAN_ALPHA - 1),
        ),
        None if step is None else step * math.log(10) * _SPEED_OF_LIGHT,
        known.get("MEANSNR"),
    )


def _pixel_numbers(log_lambda: Array) -> tuple[np.ndarray, float | None]:
    """Where each row is on an even grid in log λ, and that grid's step."""
    steps = np.diff(log_lambda)
    if not (np.isfinite(log_lambda).all() and (steps > 0).all()):
        raise InputError("its wavelengths must be finite, and rise from row to row.")
    if not len(steps):
        return np.zeros(1, dtype=np.intp), None
    index = np.append(
        0, np.cumsum(np.rint(steps / np.median(steps[steps < 1.5 * steps.min()])))
    )
    limits.check(
        int(min(index[-1], 1e18)), limits.PIXELS, "its pixels", "Check its wavelengths."
    )
    step = np.ptp(log_lambda) / index[-1]
    if np.abs(log_lambda - log_lambda[0] - step * index).max() > 0.02 * step:
        raise InputError(
            "its pixels are not evenly spaced in log wavelength, that is, in velocity. "
            "Have picca use a logarithmic wavelength grid."
        )
    return index.astype(np.intp), float(step)
