"""Telling a survey's file by its content, and handing it to its reader."""

import gzip
import io
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

from qg_likelihood._support.files import find, read_bytes
from qg_likelihood.errors import InputError
from qg_likelihood.readers.surveys.rows import Rows
from qg_likelihood.readers.surveys.sacc_file import read_sacc
from qg_likelihood.readers.surveys.text import rows_of_table, with_treecorr_header
from qg_likelihood.readers.surveys.two_point import is_two_point, read_two_point
from qg_likelihood.readers.table import read_table

_FITS, _HDF5 = b"SIMPLE  =", b"\x89HDF"


def read_rows(source: Any, column: Any = None) -> Rows:
    """A table, a 2pt-FITS or a SACC file; or an array with a table's layout."""
    if not isinstance(source, str | os.PathLike):
        return rows_of_table(read_table(source, "data"), column)
    path = find(source, "data file")
    if (rows := read_labelled(path)) is None:
        rows = rows_of_table(read_table(path, "data"), column)
        return with_treecorr_header(rows, _start(path))
    if column is not None:
        raise InputError(f"{path} labels its own values; leave data_column out.")
    return rows


def read_labelled(path: Path) -> Rows | None:
    """A 2pt-FITS or a SACC file. None for a file that is neither FITS nor HDF5."""
    start = _start(path)
    try:
        if start.startswith(_FITS):
            return _read_fits(path)
        return read_sacc(path) if start.startswith(_HDF5) else None
    except InputError:
        raise
    except Exception as error:  # the libraries have many for a damaged file
        raise InputError(
            f"{path} cannot be read as a 2pt-FITS or a SACC file ({error!r}). Copy it "
            f"again, or give the numbers as text."
        ) from error


def _read_fits(path: Path) -> Rows:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            f"reading {path} needs astropy. Install it with "
            f"`pip install 'qg-likelihood[fits]'`."
        ) from None
    with (
        warnings.catch_warnings(action="ignore"),
        fits.open(io.BytesIO(read_bytes(path))) as hdus,
    ):
        if is_two_point(hdus):
            return read_two_point(hdus, path)
        if not any("SACCTYPE" in hdu.header for hdu in hdus):
            raise InputError(
                f"{path} is neither a 2pt-FITS nor a SACC file, or it is cut short. If "
                f"TreeCorr wrote it, write it as text, under a name that ends in .txt."
            )
    return read_sacc(path)


def _start(path: Path) -> bytes:
    try:
        with gzip.open(path) as packed:
            return packed.read(4096)
    except (OSError, EOFError, zlib.error):
        with path.open("rb") as file:
            return file.read(4096)
