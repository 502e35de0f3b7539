"""Numbers in a table that are no measurement: marks for a missing value, and totals."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood._support.text import first_few
from qg_likelihood.errors import InputError, logger
from qg_likelihood.readers.delimited import is_number
from qg_likelihood.readers.table import Table

_MARK = re.compile(r"-?99+(\.9+)?|-9{3,}0+|-32768|-?32767|65535|-?[\d.]+e\+([2-9]\d|\d{3})")
_FEWEST = 5  # values, below which none can be said to stand apart
_FAR = 10  # times the span of the middle 80% of the values: 26σ for a Gaussian
_ROUNDING = 1e-6  # of a total that was written with seven digits
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|min|max):?", re.I)


def without_marks(
    table: Table, spared: Collection[int] = (), *, finite: bool = True
) -> Table:
    """The table with NaN for the user's marks, but for the `spared` columns.

    They are compared in single precision too, in which many files were first written.
    Without `finite`, only infinite marks are taken, which no time can equal.
    """
    marks = filter(is_number, table.reading.marks if table.reading else ())
    for mark in (float(re.sub("[dD]", "e", mark)) for mark in marks):
        if not finite and np.isfinite(mark):
            continue
        with np.errstate(all="ignore"):
            single = table.values.astype(np.float32)
            nearly = np.isfinite(single) & (single == np.float32(mark))
        marked = (table.values == mark) | nearly
        marked[..., list(spared)] = False
        logger.info(f"{table.source}: {marked.sum()} value(s) of {mark:g} are masked.")
        table = replace(table, values=np.where(marked, np.nan, table.values))
    return table


def check_labels(table: Table) -> None:
    """Refuse a last row that is labelled as a summary of the others."""
    if 0 in table.texts and _SUMMARY.fullmatch(label := table.cells(0)[-1]):
        raise InputError(
            f"{table.place(len(table.values) - 1)}: {label!r} sums up the other rows. "
            f"To leave it out, {table.how_to_skip(len(table.values) - 1)}."
        )


def check_one_kind_of_row(table: Table, columns: Sequence[int]) -> None:
    """Warn of labels, such as a band or a star, that may stand for several series."""
    for column in filter(table.is_text, columns):
        labels = Counter(filter(None, table.cells(column)))
        if len(labels) > 1 and min(labels.values()) >= 5:
            logger.warning(
                f"{table.source}: {table.title([column])} has the labels "
                f"{first_few(list(labels), 4)}, but all rows are taken together. If those "
                f"are different series, give each a file of its own."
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
                    f"others. To leave it out, {table.how_to_skip(len(table.values) - 1)}."
                )


def check_values(table: Table, columns: Sequence[int], values: Array) -> None:
    """Refuse a mark such as -999, and warn of the first value that is otherwise suspect."""
    warned = False
    for position in np.flatnonzero(_may_be_suspect(values)).tolist():
        column, series = columns[position], values[:, position]
        check_marks(table, column, series)
        with np.errstate(all="ignore"):
            found = None if warned else _suspect(table, series)
        if found:
            row, reason = found
            value = f"{series[row]:g} in {table.title([column])}"
            logger.warning(f"{table.place(row)}: {value} {reason}.")
            warned = True


def check_marks(table: Table, column: int, values: Array) -> None:
    """Refuse a mark such as -999 that stands far from the column's other values."""
    if len(known := values[~np.isnan(values)]) < _FEWEST or _marks_are_complete(table):
        return
    for extreme in known.min(), known.max():
        may_be_counted = extreme == 99 and np.sum(known == 99) == 1
        if looks_marked(extreme) and not may_be_counted and _stands_apart(extreme, known):
            raise InputError(
                f"{table.place(int(np.argmax(values == extreme)))}: {extreme:g} in "
                f"{table.title([column])} looks like a mark for a missing value. If it "
                f"is, pass {_flag_for(extreme)}. If it was measured, add --missing none."
            )


def _marks_are_complete(table: Table) -> bool:
    return bool(table.reading and table.reading.marks_are_complete)


def _flag_for(mark: float) -> str:
    """With the fewest digits by which `without_marks` finds it."""
    digits = str(np.float32(mark) if abs(mark) < np.finfo(np.float32).max else mark)
    return f"--missing={digits.removesuffix('.0')}"


def _may_be_suspect(values: Array) -> Flags:
    """The columns to look at one by one. It passes over none that the checks would report.

    Each finding needs a constant column, a last row that is a total, or an extreme that
    is repeated, looks like a mark or lies far out.
    """
    ordered = np.sort(values, axis=0)  # with NaN last
    count = np.sum(~np.isnan(values), axis=0)

    def ranked(rank: Array) -> Array:
        rows = np.clip(rank, 0, np.maximum(count - 1, 0)).astype(np.intp)
        return np.take_along_axis(ordered, rows[None], axis=0)[0]

    low, high = ordered[0], ranked(count - 1)
    with np.errstate(all="ignore"):
        tenth = np.ceil(0.1 * (count - 1))
        bulk = ranked(count - 1 - tenth) - ranked(tenth)
        suspect = high - low > _FAR * bulk
        total = np.nansum(values[:-1], axis=0)
        suspect |= np.abs(values[-1] - total) < _ROUNDING * np.abs(total)
    suspect |= (ranked(np.full_like(count, 2)) == low) | (ranked(count - 3) == high)
    for extremes in low, high:
        large = np.flatnonzero(np.abs(extremes) > 98)
        suspect[large] |= np.array([*map(looks_marked, extremes[large])], dtype=bool)
    return suspect & (count >= _FEWEST)


def looks_marked(value: float) -> bool:
    """Whether it is a customary mark, such as -999."""
    return bool(_MARK.fullmatch(f"{value:.7g}"))


def _stands_apart(extreme: float, known: Array) -> bool:
    """Whether a gap parts it from the rest. Other marks must not hide that."""
    distinct, counts = np.unique(known, return_counts=True)
    common = distinct[np.argsort(-counts, kind="stable")[:8]]
    marks = [v for v in (*common, *distinct[:4], *distinct[-4:]) if looks_marked(v)]
    others = known[~np.isin(known, [extreme, *marks])]
    with np.errstate(all="ignore"):
        spread = np.subtract(*np.quantile(others, [0.9, 0.1])) if len(others) > 3 else 0
        return bool(spread and np.abs(others - extreme).min() > 2 * spread)


def _suspect(table: Table, series: Array) -> tuple[int, str] | None:
    """The row of a value that may be no measurement, and what to say of it."""
    if len(known := series[~np.isnan(series)]) < 2 * _FEWEST:
        return None
    if known.min() == known.max():
        return int(np.nanargmax(series)), "fills the whole series, which only dilutes xi"
    total, last = known[:-1].sum(), len(series) - 1
    if abs(series[-1] - total) < _ROUNDING * abs(total) and len(np.unique(known)) > 9:
        return last, f"is the sum of those above. For a total, {table.how_to_skip(last)}"
    if _marks_are_complete(table):
        return None
    remedy = "If it is no measurement, pass"
    for extreme in known.min(), known.max():
        repeated = np.sum(known == extreme) > 2
        if (repeated or extreme == 99) and _stands_apart(extreme, known):
            reason = f"stands apart, as a mark would. {remedy} {_flag_for(extreme)}"
            return int(np.argmax(series == extreme)), reason
    low, middle, high = np.quantile(known, [0.1, 0.5, 0.9])
    distance = np.abs(series - middle)
    if distance[row := int(np.nanargmax(distance))] > _FAR * (high - low) > 0:
        reason = "is far from all the rest, and may decide xi"
        return row, f"{reason}. {remedy} {_flag_for(series[row])}"
    return None
