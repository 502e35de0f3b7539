"""Which columns of a table are series, and which are their errors."""

import re
from collections.abc import Sequence

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.readers.table import Table

_SIGMA = (
    r"err|errs|errors?|stderr|sigma|sig|unc|uncert|uncertainty|std|stdev|stddev|sd|noise"
)
_ERROR = rf"{_SIGMA}|\N{{GREEK SMALL LETTER SIGMA}}|ivar|var|variance"
_JOIN = r"[ _.-]*"
# Names that are no series, though it is not clear what they belong to.
_ASIDE = re.compile(
    r"(.*[ _.-])?(err|errors?|sigma|unc|uncertainty|ivar|flags?|quality|mask|weights?)"
    r"([ _.-].*)?|.*err(or)?\d?|(year|month|week|day|doy|hour|minute|second)s?"
)


def choose_series(table: Table, free: Sequence[int], *, axis: str) -> list[int]:
    """The series among the `free` columns, or a request to name them.

    `axis` says what the table has beside them: ``numbers``, ``dates``, or "" for neither.
    """
    errors = {error_of(table, column, free) for column in free}
    series = [column for column in free if column not in errors]
    if axis:  # repeated times would show if a label stood for several series
        series = [column for column in series if not _holds_remarks(table, column)]
    aside = [c for c in series if _ASIDE.fullmatch(table.name(c))]
    if texts := [column for column in series if _holds_words(table, column)]:
        problem = f"{table.title(texts[:1])} holds text"
    elif not series:
        problem = "no column looks like a series"
    elif 0 < len(aside) < len(series):
        problem = f"{table.title(aside[:1])} may not be a series"
    elif axis and len(series) > 1 and not _of_one_kind(table, series, axis == "dates"):
        problem = f"{len(series)} columns stand beside the times, and some may be no series"
    else:
        return series
    raise InputError(
        f"{table.source}: {problem}. Choose each series with --column, and its errors with "
        f"--error-column, from {table.columns_text()}."
    )


def error_of(table: Table, series: int, free: Sequence[int]) -> int | None:
    """The column named as this one's error: flux_err, e_flux, dflux, or err next."""
    if not (name := re.escape(table.name(series))) or len(free) > 1000:
        return None
    own = re.compile(rf"{name}{_JOIN}({_ERROR})|({_ERROR}){_JOIN}{name}|[ed]_?{name}")
    found = [column for column in free if own.fullmatch(table.name(column))]
    if not found and series + 1 in free and re.fullmatch(_ERROR, table.name(series + 1)):
        found = [series + 1]
    # An error is not negative, so "signal, noise" are two series.
    found = [c for c in found if np.mean(table.values[:, c] < 0) < 0.2]
    return min(found, key=lambda column: _power(table, column) != 1, default=None)


def read_sigma(table: Table, column: int) -> Array:
    """σ from errors, variances or inverse variances, or NaN where there is none."""
    values = table.numbers([column], gaps=True)[:, 0]
    with np.errstate(all="ignore"):
        return np.where(values >= 0, values ** _power(table, column), np.nan)


def _holds_words(table: Table, column: int) -> bool:
    """Not so for numbers in a style that is refused, which reading them will explain."""
    return table.is_text(column) and not re.match(r"\W*\d", table.texts[column][1])


def _holds_remarks(table: Table, column: int) -> bool:
    """Words that can be left out. A flag may instead say that a row is bad."""
    return _holds_words(table, column) and not _ASIDE.fullmatch(table.name(column))


def _power(table: Table, column: int) -> float:
    name = table.name(column)
    if re.search(r"^ivar|ivar$", name):
        return -0.5
    return 0.5 if re.search(r"^var(iance)?([ _.-]|$)|var(iance)?$", name) else 1


def _of_one_kind(table: Table, series: Sequence[int], dated: bool) -> bool:
    """Whether columns are named like flux1 and flux2 or, beside dates, scatter alike."""
    stems = {re.sub(r"\d+$|(?<=[ _.-])[a-z]$", "", table.name(column)) for column in series}
    if table.names and len(stems) == 1:
        return True
    columns = np.ma.masked_invalid(table.values[:, series])
    with np.errstate(all="ignore"):
        scatter = columns.std(axis=0).compressed()
    return dated and len(scatter) > 0 and bool(scatter.max() < 3 * scatter.min())
