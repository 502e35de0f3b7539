"""Numbers in a table that are no measurement: marks for a missing value, and totals."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.readers.table import Table

logger = logging.getLogger("qg_likelihood")

_MARK = re.compile(r"-?99+(\.9+)?|-32768|-?32767|65535|-?[\d.]+e\+([2-9]\d|\d{3})")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|min|max):?", re.I)


def check_labels(table: Table) -> None:
    """Refuse a last row that is labelled as a summary of the others."""
    if 0 in table.texts and _SUMMARY.fullmatch(label := table.cells(0)[-1]):
        raise InputError(
            f"{table.place(len(table.values) - 1)}: {label!r} sums up the other rows. "
            f"Delete the line, or start it with #."
        )


def check_last_row(table: Table, rows: Array) -> None:
    """Refuse a last row that is the sum or the mean of the `rows` above it."""
    if len(rows) < 10:
        return
    with np.errstate(all="ignore"):
        total, tolerance = rows[:-1].sum(axis=0), 1e-4 * rows[:-1].std(axis=0)
        for name, summary in ("sum", total), ("mean", total / (len(rows) - 1)):
            if (np.abs(rows[-1] - summary) < tolerance).all():
                raise InputError(
                    f"{table.place(len(table.values) - 1)}: this row is the {name} of the "
                    f"others. Delete the line, or start it with #."
                )


def check_values(table: Table, columns: Sequence[int], values: Array) -> None:
    """Refuse a mark such as -999, and warn of the first value that is otherwise suspect."""
    warned = False
    for column, series in zip(columns, values.T, strict=True):
        known = series[~np.isnan(series)]
        if len(known) < 5:
            continue
        with np.errstate(all="ignore"):
            for extreme in known.min(), known.max():
                if _is_mark(extreme, known):
                    raise InputError(
                        f"{table.place(int(np.argmax(series == extreme)))}: {extreme:g} in "
                        f"{table.title([column])} looks like a mark for a missing value. "
                        f"Write nan in its place, or add a digit if it was measured."
                    )
            if not warned and (found := _suspect(series, known)):
                row, reason = found
                message = "%s: %g in %s %s. If it is no measurement, leave it out."
                logger.warning(
                    message, table.place(row), series[row], table.title([column]), reason
                )
                warned = True


def _is_mark(extreme: float, known: Array) -> bool:
    if not _MARK.fullmatch(f"{extreme:.7g}"):
        return False
    others = known[known != extreme]
    spread = np.subtract(*np.quantile(others, [0.9, 0.1])) if len(others) > 3 else 0
    return bool(spread and np.abs(others - extreme).min() > 2 * spread)


def _suspect(series: Array, known: Array) -> tuple[int, str] | None:
    if len(known) < 10:
        return None
    if known.min() == known.max():
        return int(np.nanargmax(series)), "fills the whole series, which only dilutes xi"
    total = known[:-1].sum()
    if abs(series[-1] - total) < 1e-6 * abs(total) and len(np.unique(known)) > 9:
        return len(series) - 1, "is the sum of those above"
    low, middle, high = np.quantile(known, [0.1, 0.5, 0.9])
    distance = np.abs(series - middle)
    if np.nanmax(distance) > 10 * (high - low) > 0:
        return int(np.nanargmax(distance)), "is far from all the rest, and may decide xi"
    return None
