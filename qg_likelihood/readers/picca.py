"""Lyα forest sightlines from the delta files of picca (github.com/igmhub/picca).

A file holds a table for each sightline, or images of all. The first half of this module
finds the columns in either layout, and the second says what they mean.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood._support.files import open_fits
from qg_likelihood._support.text import first_few
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.sightlines.series import Series

_KEYWORDS = ("MEANZ", "MEANSNR", "MEANRESO", "WAVE_SOLUTION")
_WAVELENGTHS = ("LOGLAM", "LAMBDA")
_DELTAS = ("DELTA", "DELTA_BLIND")
_PIXELS = (*_DELTAS, "IVAR", "WEIGHT", "CONT")
_USED = (*_WAVELENGTHS, *_PIXELS, "RESOMAT", "MEANSNR")
_SPEED_OF_LIGHT = 299_792.458  # km/s
_LYMAN_ALPHA = 1215.67  # Å


@dataclass(frozen=True)
class Entry:
    """The keywords and the columns that we use, of one sightline or one extension."""

    place: str
    header: dict[str, Any]
    columns: dict[str, Array]

    @property
    def delta(self) -> Array | None:
        """The flux contrast, blinded or not."""
        return next((self.columns[name] for name in _DELTAS if name in self.columns), None)

    @property
    def is_complete(self) -> bool:
        """Whether it has both the flux contrast and its wavelengths."""
        return self.delta is not None and any(n in self.columns for n in _WAVELENGTHS)


def fits_files_in(folder: Path) -> list[Path]:
    """Those in a folder, or else in its ``Delta``, where picca puts them."""
    for place in folder, folder / "Delta":
        found = sorted(
            path.resolve()
            for path in place.glob("[!.]*")
            if path.name.lower().endswith((".fits", ".fits.gz"))
        )
        if found:
            return found
    raise InputError(
        f"{folder} is a folder without .fits or .fits.gz files. For tables, name the files "
        f"themselves, as in {folder / '*.csv'}."
    )


def read_entries(path: Path) -> list[Entry]:
    """One for each sightline, in either layout."""
    tables, images, names = _extensions(path)
    if images.is_complete:
        return _rows_of_images(images, tables)
    if not any(table.delta is not None for table in tables):
        raise InputError(_not_deltas(path, images, names))
    for table in tables:
        if not table.is_complete:
            raise InputError(
                f"{table.place}: this is not a table with the columns DELTA and LOGLAM or "
                f"LAMBDA, as picca writes for each sightline."
            )
    return tables


def _extensions(path: Path) -> tuple[list[Entry], Entry, list[str]]:
    """The tables, all the images as one entry, and the columns of the first table."""
    tables, images, first_names = [], Entry(str(path), {}, {}), list[str]()
    with open_fits(path, strict=True) as hdus:
        for number, hdu in enumerate(hdus[1:], start=1):
            header = {k: v for k in _KEYWORDS if (v := hdu.header.get(k)) is not None}
            if hdu.is_image and hdu.name in _USED:
                images.header.update(header)
                images.columns[hdu.name] = np.array(hdu.data, dtype=np.float64)
                continue
            names = [] if hdu.is_image else hdu.columns.names
            used = [name for name in names if name.upper() in _USED]
            columns = {name.upper(): np.array(hdu.data[name], np.float64) for name in used}
            tables.append(Entry(f"{path}, extension {number}", header, columns))
            first_names = first_names or names
    return tables, images, first_names


def _rows_of_images(images: Entry, tables: list[Entry]) -> list[Entry]:
    """Each row of the images, from its first finite pixel to its last."""
    pixels = {k: v for k, v in images.columns.items() if k in _PIXELS}
    grid = {k: v for k, v in images.columns.items() if k in _WAVELENGTHS}
    delta = np.asarray(images.delta)
    if (
        delta.ndim != 2
        or not delta.size
        or {v.shape for v in pixels.values()} != {delta.shape}
        or {v.shape for v in grid.values()} != {delta.shape[1:]}
    ):
        raise InputError(
            f"{images.place}: its images must have a row for each sightline, and a column "
            f"for each wavelength. Have picca write it again."
        )
    snr = next((t.columns["MEANSNR"] for t in tables if "MEANSNR" in t.columns), None)
    if snr is not None and snr.shape != delta.shape[:1]:
        raise InputError(f"{images.place}: METADATA must have a row for each sightline.")
    entries = []
    for row, finite in enumerate(np.isfinite(delta)):
        part = slice(finite.argmax(), len(finite) - finite[::-1].argmax())
        columns = {k: v[row, part] for k, v in pixels.items()}
        columns |= {k: v[part] for k, v in grid.items()}
        header = images.header | ({} if snr is None else {"MEANSNR": snr[row]})
        entries.append(Entry(f"{images.place}, sightline {row + 1}", header, columns))
    return entries


def _not_deltas(path: Path, images: Entry, names: list[str]) -> str:
    if images.delta is not None:
        return f"{path} has the image DELTA, but none of its wavelengths, LAMBDA or LOGLAM."
    start = f"{path} has no DELTA, and the only FITS files that are read are picca's."
    if not names:
        return (
            f"{start} For an image, save its pixels as .npy: "
            f'numpy.save("field.npy", astropy.io.fits.getdata({str(path)!r}))'
        )
    shown = first_few(names, 12)
    flux = next((n for n in names if n.upper() in ("PDCSAP_FLUX", "FLUX", "RATE")), None)
    error = [n for n in names if n.upper() in (f"{flux}_ERR".upper(), "ERROR")]
    wanted = [names[0], flux, *error[:1]] if flux else names[:2]
    return (
        f"{start} Its table has the columns {shown}. For a light curve or a spectrum, save "
        f"the times and the values as text, and measure that. In Python:\n\n"
        f"    from astropy.table import Table\n"
        f'    Table.read({str(path)!r}, hdu=1)[{wanted!r}].write("series.csv")'
    )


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

        notes = [] if "DELTA" in columns else ["The deltas are blinded (DELTA_BLIND)"]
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
    usual = np.median(steps[steps < 1.5 * steps.min()])
    index = np.append(0, np.cumsum(np.rint(steps / usual)))
    count = int(min(index[-1], 1e18))
    limits.check(count, limits.PIXELS, "its pixels", "Check its wavelengths.")
    step = np.ptp(positions) / index[-1]
    if np.abs(positions - positions[0] - step * index).max() > 0.02 * step:
        raise InputError(
            "its pixels are not evenly spaced, in wavelength or in its logarithm. Have "
            "picca put all sightlines on one such grid."
        )
    return index.astype(np.intp), float(step)
