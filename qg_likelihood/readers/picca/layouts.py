"""picca's two layouts of a FITS file: a table for each sightline, or images of all."""

import gzip
import io
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import read_bytes
from qg_likelihood.errors import InputError

_FITS_MARK = b"SIMPLE  ="
_KEYWORDS = ("MEANZ", "MEANSNR", "MEANRESO", "WAVE_SOLUTION")
_WAVELENGTHS = ("LOGLAM", "LAMBDA")
_DELTAS = ("DELTA", "DELTA_BLIND")
_PIXELS = (*_DELTAS, "IVAR", "WEIGHT", "CONT")
_USED = (*_WAVELENGTHS, *_PIXELS, "RESOMAT", "MEANSNR")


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


def is_fits(path: Path) -> bool:
    """Whether a file begins as FITS does, gzipped or not."""
    try:
        with gzip.open(path) as packed:
            return packed.read(len(_FITS_MARK)) == _FITS_MARK
    except (OSError, EOFError, zlib.error):
        with path.open("rb") as file:
            return file.read(len(_FITS_MARK)) == _FITS_MARK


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
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(f"reading {path} needs astropy: pip install astropy") from None
    content = read_bytes(path)
    tables, images, first_names = [], Entry(str(path), {}, {}), list[str]()
    try:
        # astropy only warns of a truncated file, and drops the rest of it.
        with (
            warnings.catch_warnings(action="error"),
            fits.open(io.BytesIO(content)) as file,
        ):
            for number, hdu in enumerate(file[1:], start=1):
                header = {k: v for k in _KEYWORDS if (v := hdu.header.get(k)) is not None}
                if hdu.is_image and hdu.name in _USED:
                    images.header.update(header)
                    images.columns[hdu.name] = np.array(hdu.data, dtype=np.float64)
                    continue
                names = [] if hdu.is_image else hdu.columns.names
                columns = {
                    name.upper(): np.array(hdu.data[name], dtype=np.float64)
                    for name in names
                    if name.upper() in _USED
                }
                tables.append(Entry(f"{path}, extension {number}", header, columns))
                first_names = first_names or names
    except Exception as error:  # astropy raises many kinds
        raise InputError(
            f"{path} is a damaged FITS file ({error}). Copy it again."
        ) from None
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
        entries.append(
            Entry(
                f"{images.place}, sightline {row + 1}",
                images.header | ({} if snr is None else {"MEANSNR": snr[row]}),
                columns | {k: v[part] for k, v in grid.items()},
            )
        )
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
    shown = ", ".join(names[:12]) + (", .." if len(names) > 12 else "")
    flux = next((n for n in names if n.upper() in ("PDCSAP_FLUX", "FLUX", "RATE")), None)
    error = [n for n in names if n.upper() in (f"{flux}_ERR".upper(), "ERROR")]
    wanted = [names[0], flux, *error[:1]] if flux else names[:2]
    return (
        f"{start} Its table has the columns {shown}. For a light curve or a spectrum, save "
        f"the times and the values as text, and measure that. In Python:\n\n"
        f"    from astropy.table import Table\n"
        f'    Table.read({str(path)!r}, hdu=1)[{wanted!r}].write("series.csv")'
    )
