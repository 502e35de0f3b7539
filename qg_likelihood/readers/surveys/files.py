"""Telling a survey's file by its content, and handing it to its reader."""

import io
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import files, options
from qg_likelihood._support.arrays import NPY_MARK, parse_npy
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.readers.surveys.releases import is_sacc, read_sacc, read_two_point
from qg_likelihood.readers.surveys.rows import Order, Rows
from qg_likelihood.readers.surveys.text import rows_of_table
from qg_likelihood.readers.table import Table, read_table, table_of_columns
from qg_likelihood.readers.treecorr import Written, read_sections, settings_in

_BY_ROW = "Give one bin per row."


def read_rows(block: Mapping[str, Any], folder: Path | None = None) -> Rows:
    """The block's `file`: a table, one of 2pt-FITS, SACC or TreeCorr, or an array.

    Its `unit` is that of the angles, for a file that does not say it or says it wrongly.
    Its `columns` take the place of a table's header, and its `column` holds the values.
    """
    source, unit = block["file"], _checked_unit(block.get("unit"))
    column, names = block.get("column"), block.get("columns")
    if isinstance(source, str | os.PathLike):
        source = files.find(source, "data file", beside=folder)
        found = _read_special(source, unit) or _read_plain(source)
    else:
        found = _of_array(source, "data")
    if isinstance(found, Written):
        return found.described(rows_of_table(found.table, column, names), unit)
    if column is not None or names is not None:
        raise InputError(
            f"{source} labels its own values; leave data_column and `columns` out."
        )
    return found


def read_labelled(path: Path, unit: Any = None) -> Rows | Table | None:
    """A file of 2pt-FITS, SACC or TreeCorr, or a FITS image. None for a plain table."""
    found = _read_special(path, unit := _checked_unit(unit))
    if found is None and files.first_bytes(path).startswith(b"## {'"):
        found = _read_plain(path)
    if not isinstance(found, Written):
        return found
    table = found.table
    return found.described(rows_of_table(table), unit) if table.names else table


def with_order(rows: Rows, order: Any, unit: Any, folder: Path | None = None) -> Rows:
    """Bare rows, given the option ``order``: an `Order`, or a `file` with their labels."""
    if rows.pairs is not None or rows.statistics is not None:
        raise InputError(f"{rows.source} labels its own values; leave `order` out.")
    if not isinstance(order, Mapping) or "file" not in order:
        return replace(rows, order=Order.from_options(order))
    options.check_keys(
        order, "key beside the file of an order", ("file",), ("column", "columns")
    )
    labelled = read_rows({**order, "unit": unit}, folder)
    if len(labelled.values) != len(rows.values):
        raise InputError(
            f"{rows.source} has {len(rows.values)} rows, but {labelled.source}, which is "
            f"to give their order, has {len(labelled.values)} values. State the order "
            f"itself, as in order: {{separations: falling}}."
        )
    return replace(labelled, values=rows.values)


def _checked_unit(unit: Any) -> str | None:
    return None if unit is None else options.choice(unit, UNITS, "unit")


def _of_array(array: Any, name: str) -> Written:
    """Corrfunc returns a structured array, whose fields are the columns."""
    if names := getattr(getattr(array, "dtype", None), "names", None):
        return Written(table_of_columns(name, {key: array[key] for key in names}), {})
    return Written(read_table(array, name, remedy=_BY_ROW), {})


def _read_plain(path: Path) -> Written:
    table = read_table(path, "data", remedy=_BY_ROW)
    return Written(table, settings_in(table.comments))


def _read_special(path: Path, unit: str | None) -> Rows | Written | None:
    """Whatever `read_table` cannot read."""
    start = files.first_bytes(path)
    if start.startswith(NPY_MARK) and b"'descr': [" in start:
        with naming(path):
            array = parse_npy(files.read_bytes(path))
        return _of_array(array, str(path))
    if re.search(rb"^(\xef\xbb\xbf)?## main\s+## \{", start, re.M):
        with files.reading(path, "TreeCorr's text"):
            return read_sections(files.read_text(path), path)
    if start.startswith(files.FITS_MARK):
        with files.open_fits(path) as hdus:
            return _read_fits(hdus, path, unit)
    if start.startswith(files.HDF5_MARK):
        with files.reading(path, "HDF5"):
            return _read_hdf5(path) or read_sacc(path, unit)
    return None


def _read_fits(hdus: Any, path: Path, unit: str | None) -> Rows | Written:
    if tables := [hdu for hdu in hdus if hdu.header.get("2PTDATA")]:
        return read_two_point(tables, hdus, path, unit)
    if is_sacc(hdus):
        return read_sacc(path, unit)
    filled = [hdu for hdu in hdus if hdu.size]
    if len(filled) == 1 and filled[0].is_image:
        return _of_array(np.atleast_2d(np.array(filled[0].data, np.float64)), str(path))
    if len(filled) != 1 and not (filled and filled[0].name.lower() == "main"):
        raise InputError(
            f"{path} is no file of 2pt-FITS, SACC or TreeCorr, nor one table or matrix; or "
            f"it is cut short. Copy it again, or give the numbers as text."
        )
    main = filled[0]
    table = table_of_columns(str(path), {n: main.data[n] for n in main.columns.names})
    settings = {key.lower(): value for key, value in main.header.items()}
    covariance = np.array(hdus["cov"].data, np.float64) if "cov" in hdus else None
    return Written(table, settings, covariance)


def _read_hdf5(path: Path) -> Written | None:
    """TreeCorr's layout, or None."""
    import h5py

    with h5py.File(io.BytesIO(files.read_bytes(path))) as file:
        main = file.get("main", file)
        if "r_nom" not in main:
            return None
        table = table_of_columns(str(path), {name: main[name][()] for name in main})
        covariance = np.array(file["cov/data"], np.float64) if "cov" in file else None
        return Written(table, dict(main.attrs), covariance)
