"""Telling a survey's file by its content, and handing it to its reader."""

import io
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import NPY_MARK, parse_npy
from qg_likelihood._support.files import (
    FITS_MARK,
    HDF5_MARK,
    decode,
    find,
    first_bytes,
    read_bytes,
    reading,
)
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.readers.surveys.releases import is_two_point, read_sacc, read_two_point
from qg_likelihood.readers.surveys.rows import Order, Rows
from qg_likelihood.readers.surveys.text import rows_of_table
from qg_likelihood.readers.table import Table, read_table, table_of_columns
from qg_likelihood.readers.treecorr import Written, read_sections, settings_in


def read_rows(
    source: Any,
    column: Any = None,
    *,
    names: Any = None,
    unit: Any = None,
    folder: Path | None = None,
) -> Rows:
    """A table, or a file of 2pt-FITS, SACC or TreeCorr; or an array like a table.

    `unit` is that of the angles, for a file that does not say it or says it wrongly.
    `names` take the place of a table's header.
    """
    unit = None if unit is None else options.choice(unit, UNITS, "unit")
    if not isinstance(source, str | os.PathLike):
        return _rows(Written(_table_of_array(source, "data"), {}), column, unit, names)
    path = find(source, "data file", beside=folder)
    found = _read_special(path, unit) or _read_plain(path)
    if isinstance(found, Written):
        return _rows(found, column, unit, names)
    if column is not None or names is not None:
        raise InputError(
            f"{path} labels its own values; leave data_column and `columns` out."
        )
    return found


def read_labelled(path: Path, unit: Any = None) -> Rows | None:
    """A file of 2pt-FITS, SACC or TreeCorr. None for any other table or matrix."""
    unit = None if unit is None else options.choice(unit, UNITS, "unit")
    found = _read_special(path, unit)
    if found is None and re.match(rb"## \{'", first_bytes(path)):
        found = _read_plain(path)
    if not isinstance(found, Written):
        return found
    return _rows(found, None, unit) if found.table.names else None


def with_order(rows: Rows, order: Any, unit: Any, folder: Path | None = None) -> Rows:
    """Bare rows, given the option ``order``: an `Order`, or a `file` with their labels."""
    if rows.pairs is not None or rows.statistics is not None:
        raise InputError(f"{rows.source} labels its own values; leave `order` out.")
    if not isinstance(order, Mapping) or "file" not in order:
        return replace(rows, order=Order.from_options(order))
    options.check_keys(
        order, "key beside the file of an order", ("file",), ("column", "columns")
    )
    labelled = read_rows(
        order["file"],
        order.get("column"),
        names=order.get("columns"),
        unit=unit,
        folder=folder,
    )
    if len(labelled.values) != len(rows.values):
        raise InputError(
            f"{rows.source} has {len(rows.values)} rows, but {labelled.source}, which is "
            f"to give their order, has {len(labelled.values)} values. State the order "
            f"itself, as in order: {{separations: falling}}."
        )
    return replace(labelled, values=rows.values)


def read_unlabelled(source: Any, name: str, folder: Path | None) -> Table:
    """A table as it stands: text, ``.npy``, a FITS image or an array."""
    if not isinstance(source, str | os.PathLike):
        return read_table(source, name)
    path = find(source, f"{name} file", beside=folder)
    found = _read_special(path, None)
    return found.table if isinstance(found, Written) else read_table(path, name)


def _rows(written: Written, column: Any, unit: str | None, names: Any = None) -> Rows:
    return written.described(rows_of_table(written.table, column, names), unit)


def _table_of_array(array: Any, name: str) -> Table:
    """Corrfunc returns a structured array, whose fields are the columns."""
    if names := getattr(getattr(array, "dtype", None), "names", None):
        return table_of_columns(name, {column: array[column] for column in names})
    return read_table(array, name)


def _read_plain(path: Path) -> Written:
    table = read_table(path, "data")
    comments = table.layout.other_headers if table.layout else ()
    return Written(table, settings_in("\n".join(comments)))


def _read_special(path: Path, unit: str | None) -> Rows | Written | None:
    """Whatever `read_table` cannot read."""
    start = first_bytes(path)
    if start.startswith(NPY_MARK) and b"'descr': [" in start:
        with naming(path):
            array = parse_npy(read_bytes(path))
        return Written(_table_of_array(array, str(path)), {})
    if re.search(rb"^(\xef\xbb\xbf)?## main\s+## \{", start, re.M):
        with reading(path, "TreeCorr's text"):
            return read_sections(decode(read_bytes(path), path), path)
    if start.startswith(FITS_MARK):
        with reading(path, "FITS"):
            return _read_fits(path, unit)
    if start.startswith(HDF5_MARK):
        with reading(path, "HDF5"):
            return _read_hdf5(path) or read_sacc(path, unit)
    return None


def _read_fits(path: Path, unit: str | None) -> Rows | Written:
    from astropy.io import fits

    with fits.open(io.BytesIO(read_bytes(path))) as hdus:
        if is_two_point(hdus):
            return read_two_point(hdus, path, unit)
        if any("SACCTYPE" in hdu.header for hdu in hdus):
            return read_sacc(path, unit)
        filled = [hdu for hdu in hdus if hdu.size]
        if len(filled) == 1 and filled[0].is_image:
            image = np.atleast_2d(np.array(filled[0].data, dtype=np.float64))
            return Written(Table(str(path), image), {})
        if len(filled) != 1 and not (filled and filled[0].name.lower() == "main"):
            raise InputError(
                f"{path} is no file of 2pt-FITS, SACC or TreeCorr, nor one table or "
                f"matrix; or it is cut short. Copy it again, or give the numbers as text."
            )
        main = filled[0]
        table = table_of_columns(str(path), {n: main.data[n] for n in main.columns.names})
        settings = {key.lower(): value for key, value in main.header.items()}
        covariance = np.array(hdus["cov"].data, np.float64) if "cov" in hdus else None
        return Written(table, settings, covariance)


def _read_hdf5(path: Path) -> Written | None:
    """TreeCorr's layout, or None."""
    import h5py

    with h5py.File(io.BytesIO(read_bytes(path))) as file:
        main = file.get("main", file)
        if "r_nom" not in main:
            return None
        table = table_of_columns(str(path), {name: main[name][()] for name in main})
        covariance = np.array(file["cov/data"], np.float64) if "cov" in file else None
        return Written(table, dict(main.attrs), covariance)
