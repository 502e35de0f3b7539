"""Finding a field's pixels in a table."""

import logging
from collections.abc import Sequence

import numpy as np

from qg_likelihood._support.arrays import Array, is_increasing
from qg_likelihood._support.files import PathLike
from qg_likelihood.errors import InputError
from qg_likelihood.readers.table import Table, read_table

logger = logging.getLogger("qg_likelihood")

_MANY = 32  # so many columns without a header may well be the pixels of each row


def read_pixels(
    path: PathLike, *, dims: int, n_lags: int, layout: str | None, columns: Sequence[str]
) -> Array:
    """The fields in a file, as an array whose last `dims` axes are one field.

    `layout` says whether one-dimensional series are the file's columns or its rows. Only
    the named `columns` are read, if there are any. NaN marks a masked pixel.
    """
    table = read_table(path, "field", pixels=True)
    values = table.values
    chosen: list[int] = []
    if values.ndim == 2:
        chosen = [table.find(name, "--column") for name in columns] or _pixel_columns(table)
        values = table.numbers(chosen, gaps=True)
    if not dims <= values.ndim <= dims + 1:
        raise InputError(
            f"{table.source} has shape {values.shape}, which is neither one field of "
            f"{dims} dimension(s) nor a stack of them. Check --dims."
        )
    if dims > 1:
        return values
    layout = layout or ("columns" if columns else _layout(table, values.shape, n_lags))
    if layout == "columns" and 0 not in chosen:
        _check_no_row_is_skipped(table)
    values = values.T if layout == "columns" else values
    logger.info(
        "%s: %d series of %d pixels, in its %s.", table.source, *values.shape, layout
    )
    return values


def _pixel_columns(table: Table) -> list[int]:
    """All the columns, but for an index."""
    rows, width = table.values.shape
    if table.has_index() or (width > 1 and rows > 3 and table.counts_rows(0)):
        logger.info("%s: the first column labels the rows.", table.source)
        return list(range(1, width))
    if width > 1 and rows > 9 and is_increasing(table.values[:, 0]):
        raise InputError(
            f"{table.source}: the first column only rises, so it looks like a position and "
            f"not a series. Choose the series with --column, from {table.columns_text()}."
        )
    return list(range(width))


def _check_no_row_is_skipped(table: Table) -> None:
    """A first column that is not a series may be an index or a position, and show a gap."""
    position = table.values[:, 0]
    if 0 in table.texts:
        logger.warning("%s: labels that are text are not checked for gaps.", table.source)
    elif len(position) > 3 and np.isfinite(position).all() and is_increasing(position):
        steps = np.diff(position)
        if len(jumps := np.flatnonzero(steps > 1.5 * np.median(steps))):
            raise InputError(
                f"{table.place(int(jumps[0]) + 1)}: the first column jumps, so pixels are "
                f"missing. They must be evenly spaced; put a row of nan in each place."
            )


def _layout(table: Table, shape: tuple[int, ...], n_lags: int) -> str:
    rows, width = shape
    if rows == 1 or rows < n_lags <= width:
        return "rows"  # the columns are too short to be measured
    if rows > width and (table.names or width < max(_MANY, n_lags)):
        return "columns"
    raise InputError(
        f"{table.source} has {rows} rows and {width} columns, so either could be the "
        f"series. Pass --series rows or --series columns; or --dims 2 for a 2-D field."
    )
