"""Finding a field's pixels in a table."""

import logging
from collections.abc import Sequence

import numpy as np

from qg_likelihood.arrays import Array, is_increasing
from qg_likelihood.errors import InputError
from qg_likelihood.files import PathLike
from qg_likelihood.readers.table import Table, read_table

logger = logging.getLogger("qg_likelihood")

LAYOUTS = ("columns", "rows")


def read_pixels(
    path: PathLike, *, dims: int, n_lags: int, layout: str | None, columns: Sequence[str]
) -> Array:
    """The fields in a file, as an array whose last `dims` axes are one field.

    `layout` says whether one-dimensional series are the file's columns or its rows. Only
    the named `columns` are read, if there are any. NaN marks a masked pixel.
    """
    table = read_table(path, "field", whole_numbers=True)
    values = table.values
    if values.ndim == 2:
        chosen = [table.find(name, "--column") for name in columns]
        values = table.numbers(chosen or _columns_of_pixels(table, layout), gaps=True)
    if not dims <= values.ndim <= dims + 1:
        raise InputError(
            f"{table.source} has shape {values.shape}, which is neither one field of "
            f"{dims} dimension(s) nor a stack of them. Check --dims."
        )
    if dims > 1:
        return values
    layout = layout or ("columns" if columns else _layout(table, values.shape, n_lags))
    return values.T if layout == "columns" else values


def _columns_of_pixels(table: Table, layout: str | None) -> range:
    """All the columns, but for an index."""
    rows, width = table.values.shape
    if width > 1 and (table.has_index() or (rows > 3 and table.counts_rows(0))):
        if layout != "rows" and 0 not in table.texts and rows > width:
            _check_no_row_is_skipped(table)
        logger.info("%s: the first column numbers the rows.", table.source)
        return range(1, width)
    if width > 1 and rows > 9 and is_increasing(table.values[:, 0]):
        raise InputError(
            f"{table.source}: the first column only rises, so it looks like a position and "
            f"not a series. Choose the series with --column, from {table.columns_text()}. "
            f"The pixels must be evenly spaced, with nan in any gap."
        )
    return range(width)


def _check_no_row_is_skipped(table: Table) -> None:
    if len(jumps := np.flatnonzero(np.diff(table.values[:, 0]) != 1)):
        raise InputError(
            f"{table.place(int(jumps[0]) + 1)}: the index jumps, so pixels are missing. "
            f"Put a row of nan in the place of each."
        )


def _layout(table: Table, shape: tuple[int, ...], n_lags: int) -> str:
    rows, width = shape
    if rows > width:
        return "columns"
    if rows == 1 or rows < n_lags:
        return "rows"  # the columns are too short to be measured
    raise InputError(
        f"{table.source} has {rows} rows and {width} columns, so either could be the "
        f"series. Pass --series rows or --series columns; or --dims 2 for a 2-D field."
    )
