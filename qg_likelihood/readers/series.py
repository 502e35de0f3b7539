"""Finding a field's pixels in a table: which columns are series, and which their errors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import PathLike
from qg_likelihood._support.text import first_few
from qg_likelihood.errors import InputError, logger
from qg_likelihood.readers import bad_values
from qg_likelihood.readers.delimited import Reading, clean_name, has_thousands
from qg_likelihood.readers.table import Table, are_whole, read_table
from qg_likelihood.readers.time_axis import Axis, counts_time, find_axes, may_hold_times

_MANY = 32  # so many columns without a header may well be the pixels of each row
_FEW_NAMES = 6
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
_CALENDAR = re.compile(r"(yr|yy|yyyy|season|quarter|qtr|mon|wk|hr)s?")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What the user says of a table's columns. Whatever is left open is found or asked for.

    `layout` is whether the series are the ``columns`` or the ``rows``. `time`, and each of
    `errors`, may be ``none``. `bin_width` is that of the bins to average the rows in.
    """

    layout: str | None = None
    series: Sequence[str] = ()
    time: str | None = None
    errors: Sequence[str] = ()
    bin_width: str | None = None
    reading: Reading = field(default_factory=Reading)


@dataclass(frozen=True)
class Pixels:
    """Fields, on the last axes of `values`, with NaN where a pixel is masked.

    Attributes
    ----------
    noise
        For each series, the σ of its pixels or None. It is empty unless it was asked for.
    spacing, unit
        Those of the time axis. Without one, the spacing is 0.
    """

    values: Array
    noise: Sequence[Array | None] = ()
    spacing: float = 0.0
    unit: str = ""

    @property
    def step(self) -> str:
        """The spacing with its unit, for a message."""
        unit = self.unit.removesuffix("s") if self.spacing == 1 else self.unit
        return f"{self.spacing:.6g} {unit}".strip()


def read_pixels(
    path: PathLike, columns: Columns, *, dims: int, n_lags: int, with_noise: bool = False
) -> Pixels:
    """The fields of `dims` dimensions in a file."""
    table = read_table(path, "field", pixels=columns.reading)
    if not dims <= table.values.ndim <= dims + 1:
        raise InputError(
            f"{table.source} has shape {table.values.shape}, which is neither one field of "
            f"{dims} dimension(s) nor a stack of them. Check --dims."
        )
    if dims > 1 and (columns.time or columns.errors or columns.bin_width):
        raise InputError(
            "--time-column, --error-column and --bin-times are for series; leave them out."
        )
    if table.values.ndim > 2:
        return Pixels(bad_values.without_marks(table).values)
    chosen = [table.find(name, "--column") for name in columns.series]
    cells = chosen or list(range(1 if _has_labels(table) else 0, table.width))
    if dims > 1:
        values = bad_values.without_marks(table).numbers(cells, gaps=True)
        bad_values.check_values(table, cells, values)
        return Pixels(values)
    named = bool(chosen or columns.time or columns.errors)
    layout = columns.layout or ("columns" if named else _layout(table, len(cells), n_lags))
    if layout == "rows":
        table, chosen = _turned(table, cells), []
    bad_values.check_labels(table)
    errors = [_error_column(table, name) for name in columns.errors]
    axes = _axes(table, [*chosen, *errors], columns)
    table = bad_values.without_marks(table, spared=[c for a in axes for c in a.columns])
    series, errors = _roles(table, chosen, errors, axes)
    values, sigma = _read_columns(table, series, errors, with_noise)
    if axes:
        pixels = _on_axis(table, axes[0], values, sigma, columns.bin_width)
    else:
        pixels = Pixels(values.T, [*sigma.T])
    noise = [None if c is None else s for c, s in zip(errors, pixels.noise, strict=True)]
    count, length = pixels.values.shape
    note = f"{table.source}: {count} series of {length} pixels, in its {layout}"
    names = first_few([*filter(None, map(table.name, series))], _FEW_NAMES)
    logger.info(f"{note}: {names}." if names else f"{note}.")
    return replace(pixels, noise=noise if with_noise else ())


def _axes(table: Table, taken: Sequence[int | None], given: Columns) -> list[Axis]:
    """All that could give the times, the best first."""
    every = range(table.width)
    known = {*taken, *(error_of(table, column, every) for column in every)}
    axes = find_axes(table, [column for column in every if column not in known], given.time)
    if given.bin_width and not axes:
        raise InputError(
            f"{table.source}: --bin-times needs times. Set --time-column to one of "
            f"{table.columns_text()}; or, to average even pixels, use --rebin."
        )
    return axes


def _roles(
    table: Table, series: list[int], named: list[int | None], axes: Sequence[Axis]
) -> tuple[list[int], list[int | None]]:
    """The columns of the series, and that of each one's errors, unless it is `named`."""
    taken = {*named, *(column for axis in axes for column in axis.columns)}
    if _has_labels(table) and 0 not in series:
        taken.add(0)
        if not axes and 0 in table.texts and has_thousands(table.texts[0][1]):
            table.numbers([0])  # which refuses times that would pass for labels
    if not axes and any(map(table.is_text, table.texts)):
        logger.warning(f"{table.source}: labels that are text are not checked for gaps.")
    free = [column for column in range(table.width) if column not in taken]
    times = axes[0].columns[0] if axes and not axes[0].is_index else None
    series = series or _choose_series(table, free, times)
    bad_values.check_one_kind_of_row(table, free)
    for other in axes[1:]:
        if not other.is_index:
            title = table.title(other.columns)
            logger.info(f"{table.source}: {title} also looks like times, and is left out.")

    if not named:
        free = sorted(set(free) - set(series))
        named = [error_of(table, column, free) for column in series]
    elif named == [None]:
        named *= len(series)
    elif len(named) != len(series):
        raise InputError(f"give --error-column once for each of the {len(series)} series.")
    return series, named


def _read_columns(
    table: Table, series: list[int], errors: list[int | None], with_noise: bool
) -> tuple[Array, Array]:
    """The values and their σ, which is 0 where there is none."""
    values = table.numbers(series, gaps=True)
    bad_values.check_values(table, series, values)
    sigma = np.zeros_like(values)
    for position, column in enumerate(errors):
        if column is not None:
            sigma[:, position] = _sigma(table, column, values[:, position], with_noise)
    values[np.isinf(sigma)] = np.nan  # an inverse variance of zero
    sigma[np.isnan(values)] = 0
    return values, sigma


def _on_axis(
    table: Table, axis: Axis, values: Array, sigma: Array, bin_width: str | None
) -> Pixels:
    """Put the rows in order of time, and mask the pixels that have none."""
    rows = ~np.isnan(values).all(axis=1) | np.isfinite(axis.candidates[0].values)
    if not rows.any():
        raise InputError(f"{table.source}: no row has both a time and a value.")
    grid, times = axis.grid(table, rows, bin_width)
    what = f"the pixels of {table.source}, gaps included"
    limits.check(grid.size * values.shape[1], limits.VALUES, what, "Split it at the gaps.")
    how = f" ({times.order})" if times.order else ""
    role = "counts the pixels" if axis.is_index else "gives the times"
    logger.info(f"{table.source}: {table.title(axis.columns)} {role}{how}.")
    filled = len(np.unique(grid.pixels))
    if bin_width:
        logger.warning(
            f"{table.source}: {len(grid.pixels)} rows are averaged in {filled} bins. Each "
            f"bin counts as one sample at its centre, which holds only for correlations "
            f"far longer than a bin."
        )
    if missing := grid.size - filled:
        order = np.argsort(grid.pixels)
        after = np.flatnonzero(rows)[order[np.argmax(np.diff(grid.pixels[order])) + 1]]
        total = f"In all, {missing} pixel(s) in gaps are masked."
        logger.warning(f"{table.place(int(after))}: the longest gap ends here. {total}")
    means, noise = grid.average(values[rows], sigma[rows])
    unit = "e-folds" if grid.in_log else times.unit
    spacing = 0.0 if axis.is_index and not bin_width else grid.spacing
    return Pixels(means, list(noise), spacing, unit)


def _sigma(table: Table, column: int, series: Array, needed: bool) -> Array:
    """σ from errors, variances or inverse variances, or NaN where there is none."""
    title = table.title([column])
    logger.info(f"{table.source}: {title} holds errors, and is no series.")
    values = table.numbers([column], gaps=True)[:, 0]
    with np.errstate(all="ignore"):
        sigma = np.where(values >= 0, values ** _power(table, column), np.nan)
    if needed:
        bad_values.check_marks(table, column, np.where(np.isnan(series), np.nan, values))
    if needed and (lacking := np.isnan(sigma) & ~np.isnan(series)).any():
        row = int(np.argmax(lacking))
        raise InputError(
            f"{table.place(row)}: the error in {title} is missing or negative. Pass "
            f"--noise or --error-column none; or, for this row alone, "
            f"{table.how_to_skip(row)}."
        )
    return sigma


def _error_column(table: Table, name: str) -> int | None:
    return None if name.lower() == "none" else table.find(name, "--error-column")


def _has_labels(table: Table) -> bool:
    rows, width = table.values.shape
    return table.has_index() or (width > 1 and rows > 3 and table.counts_rows(0))


def _turned(table: Table, cells: Sequence[int]) -> Table:
    """The table with its rows as columns, named by their labels if those are text."""
    labelled = table.is_text(0) and 0 not in cells
    names = [clean_name(label) for label in table.cells(0)] if labelled else []
    values = bad_values.without_marks(table, finite=False).numbers(cells, gaps=True).T
    return Table(table.source, values, names, turned=True, reading=table.reading)


def _layout(table: Table, width: int, n_lags: int) -> str:
    rows = len(table.values)
    if rows == 1 or rows < n_lags <= width:
        return "rows"  # the columns are too short to be measured
    if rows > width and (table.names or width < max(_MANY, n_lags)):
        return "columns"
    raise InputError(
        f"{table.source} has {rows} rows and {width} columns, so either could be the "
        f"series. Pass --series rows or --series columns; or --dims 2 for a 2-D field."
    )


def _choose_series(table: Table, free: Sequence[int], times: int | None) -> list[int]:
    """The series among the `free` columns, or a request to name them.

    `times` is the column of times, if the table has one beside them.
    """
    errors = {error_of(table, column, free) for column in free}
    series = [column for column in free if column not in errors]
    if times is not None:  # repeated times would show if a label stood for several series
        series = [column for column in series if not _holds_remarks(table, column)]
    if _are_unlike(table, series, times):
        series = [column for column in series if not _is_identifier(table, column)]
    aside = [column for column in series if _may_be_no_series(table, column)]
    if texts := [column for column in series if table.holds_words(column)]:
        problem = f"{table.title(texts[:1])} holds text"
    elif not series:
        problem = "no column looks like a series"
    elif 0 < len(aside) < len(series):
        problem = f"{table.title(aside[:1])} may not be a series"
    elif _are_unlike(table, series, times):
        problem = f"{len(series)} columns stand beside the times, and some may be no series"
    else:
        return series
    raise InputError(
        f"{table.source}: {problem}. Choose each series with --column, and its errors with "
        f"--error-column, from {table.columns_text()}."
    )


def error_of(table: Table, series: int, free: Sequence[int]) -> int | None:
    """The column named as this one's error: flux_err, e_flux, dflux, or err next."""
    if not 0 < len(free) <= 1000 or not (name := re.escape(table.name(series))):
        return None
    own = re.compile(rf"{name}{_JOIN}({_ERROR})|({_ERROR}){_JOIN}{name}|[ed]_?{name}")
    found = [column for column in free if own.fullmatch(table.name(column))]
    if not found and series + 1 in free and re.fullmatch(_ERROR, table.name(series + 1)):
        found = [series + 1]
    # An error is not negative, so "signal, noise" are two series.
    found = [c for c in found if np.mean(table.values[:, c] < 0) < 0.2]
    return min(found, key=lambda column: _power(table, column) != 1, default=None)


def _may_be_no_series(table: Table, column: int) -> bool:
    """Whether its name or its values are those of errors, flags or a part of a date."""
    name = table.name(column)
    return bool(_ASIDE.fullmatch(name) or _CALENDAR.fullmatch(name)) or (
        may_hold_times(table, column) and counts_time(table.values[:, column])
    )


def _is_identifier(table: Table, column: int) -> bool:
    """Whether all rows hold the same whole number, such as a station's."""
    values = table.values[:, column]
    is_constant = are_whole(values) and not np.ptp(values)
    return is_constant and not _ASIDE.fullmatch(table.name(column))


def _holds_remarks(table: Table, column: int) -> bool:
    """Words that can be left out. A flag may instead say that a row is bad."""
    return table.holds_words(column) and not _ASIDE.fullmatch(table.name(column))


def _power(table: Table, column: int) -> float:
    name = table.name(column)
    if re.search(r"^ivar|ivar$", name):
        return -0.5
    return 0.5 if re.search(r"^var(iance)?([ _.-]|$)|var(iance)?$", name) else 1


def _are_unlike(table: Table, series: Sequence[int], times: int | None) -> bool:
    """Unless they are named like flux1 and flux2 or, beside dates, scatter alike."""
    stems = {re.sub(r"\d+$|(?<=[ _.-])[a-z]$", "", table.name(column)) for column in series}
    if times is None or len(series) < 2 or (table.names and len(stems) == 1):
        return False
    columns = np.ma.masked_invalid(table.values[:, series])
    with np.errstate(all="ignore"):
        scatter = columns.std(axis=0).compressed()
    scatter_alike = len(scatter) > 0 and scatter.max() < 3 * scatter.min()
    return not (table.is_text(times) and scatter_alike)
