"""Which columns of a table say when, or where, each row was measured."""

import calendar
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.errors import InputError, naming
from qg_likelihood.readers import dates
from qg_likelihood.readers.dates import YEARS, Times
from qg_likelihood.readers.table import Table, are_whole
from qg_likelihood.readers.time_grid import TimeGrid, UnevenError, bin_times, find_grid

# Not t or x, which may as well be series: those must look the part.
_TIME_NAME = re.compile(
    r"((obs|mid|start|unix)[ _]?)?(time|date|datetime|timestamp|epoch|[bhmr]?t?k?jd|year|"
    r"wave|wavelength|loglam)s?([ _](utc|tdb|obs|mid|s|sec|ms|min|h|d|days?|yr|nm))?"
)
_MAYBE_TIME = re.compile(
    r"[txzrs]|t[ _].*|days?|hours?|pos(ition)?|dist(ance)?|depth|"
    r"lambda|freq(uency)?|vel(ocity)?"
)
_PARTS = {
    "year": "years?|yr|yyyy",
    "month": "months?|mon?|mm",
    "day": "days?|dy|dd",
    "doy": "doy|yday|day[ _]?of[ _]?year",
    "hour": "hours?|hr|hh",
    "minute": "minutes?",
    "second": "seconds?|sec|ss",
}
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_FEW = 8  # in a wider table, a column of times without a name is the first or the last


@dataclass(frozen=True)
class Axis:
    """Columns that together give the times, in one way or, for 01/02/2024, in two.

    An index counts pixels, and so shows gaps, but has no unit.
    """

    columns: Sequence[int]
    candidates: Sequence[Times]
    is_index: bool = False

    def grid(self, table: Table, rows: Flags, width: str | None) -> tuple[TimeGrid, Times]:
        """The grid of these `rows`, for the candidate that leaves the fewest gaps.

        With a `width`, it is one of bins, which may hold several rows each.
        """
        numbers, found, errors = np.flatnonzero(rows), [], []
        for times in self.candidates:
            values = times.values[rows]
            try:
                if not np.isfinite(values).all():
                    raise UnevenError(int(np.argmin(np.isfinite(values))), "")
                if width:
                    with naming(f"{table.source}, --bin-times {width}"):
                        grid = bin_times(values, dates.duration_in(times.unit, width))
                else:
                    may_be_log = not times.unit and not self.is_index
                    grid = find_grid(values, may_be_log=may_be_log)
                found.append((grid, times))
            except UnevenError as error:
                errors.append(error)
        if found:
            return min(found, key=lambda pair: pair[0].size)
        raise self._refusal(table, int(numbers[errors[0].row]), str(errors[0]))

    def _refusal(self, table: Table, row: int, problem: str) -> InputError:
        cell = " ".join(table.cells(column)[row] for column in self.columns)
        where = f"{table.place(row)}: {cell!r} in {table.title(self.columns)}"
        if not problem:
            return InputError(
                f"{where} is not a time like the others. If the row is a total or a "
                f"comment, or has lost its time, {table.how_to_skip(row)}."
            )
        times = self.candidates[0]
        steps = np.diff(np.unique(times.values[np.isfinite(times.values)]))
        usual = f"{np.median(steps):.3g}" if len(steps) else "1"
        return InputError(
            f"{where}: {problem}. Times must lie on one even grid, which may have gaps. "
            f"To average the rows in even bins, pass their width, such as --bin-times "
            f"{usual}{f' (in {times.unit})' if times.unit else ''}. If these are not the "
            f"times, pass --time-column with another column, or none."
        )


def find_axes(table: Table, free: Sequence[int], wanted: str | None) -> list[Axis]:
    """All that could be the axis among the `free` columns, the best first.

    `wanted` names the column to take, or is ``none``.
    """
    if table.width < 2 or (wanted or "").lower() == "none":
        return []
    declared = sorted(_declared(table, free), key=_distinct, reverse=True)
    taken = {column for axis in declared for column in axis.columns}
    taken |= table.texts.keys()
    others = [column for column in free if column not in taken]
    guessed = filter(None, (_guessed(table, column, bool(declared)) for column in others))
    axes = [*declared, *sorted(guessed, key=lambda axis: axis.is_index)]
    if wanted is None:
        return axes
    column = table.find(wanted, "--time-column")
    chosen = next((a for a in axes if column in a.columns and not a.is_index), None)
    rest = [axis for axis in axes if column not in axis.columns]
    return [chosen or _of_numbers(table, column), *rest]


def _distinct(axis: Axis) -> int:
    return len(np.unique(axis.candidates[0].values))


def _declared(table: Table, free: Sequence[int]) -> Iterator[Axis]:
    """Dates, and columns whose name says that they are times."""
    parts = _calendar_columns(table, free)
    if parts:
        values = {name: _part(table, column) for name, column in parts.items()}
        yield Axis(list(parts.values()), [dates.read_parts(values)])
    telling = (c for c in free if c in table.texts or _TIME_NAME.fullmatch(table.name(c)))
    rest = [column for column in telling if column not in parts.values()]
    while rest:
        column = rest.pop(0)
        if table.is_text(column):
            if axis := _of_dates(table, column, rest):
                rest = [other for other in rest if other not in axis.columns]
                yield axis
        elif _TIME_NAME.fullmatch(table.name(column)) and not _are_waves(table, column):
            yield _of_numbers(table, column)


def _are_waves(table: Table, column: int) -> bool:
    """A column ``wave`` that neither runs one way nor lies on a grid is no wavelength."""
    known = table.values[np.isfinite(table.values[:, column]), column]
    if table.name(column).removesuffix("s") != "wave":
        return False
    if abs(np.sign(np.diff(known)).sum()) >= 0.6 * (len(known) - 1):
        return False
    try:
        find_grid(known, may_be_log=True)
    except UnevenError:
        return True
    return False


def _of_dates(table: Table, column: int, rest: Sequence[int]) -> Axis | None:
    """Dates, with the time of day if that has the next column to itself."""
    cells = table.cells(column)
    if column + 1 in rest and table.is_text(column + 1):
        clocks = table.cells(column + 1)
        joined = [f"{a} {b}".strip() for a, b in zip(cells, clocks, strict=True)]
        if ":" in clocks[0] and (candidates := dates.read_dates(joined)):
            return Axis([column, column + 1], candidates)
    candidates = dates.read_dates(cells)
    return Axis([column], candidates) if candidates else None


def _of_numbers(table: Table, column: int) -> Axis:
    values = table.values[:, column]
    return Axis([column], [dates.read_digits(values) or Times(values)])


def _calendar_columns(table: Table, free: Sequence[int]) -> dict[str, int]:
    """The year's column and those that divide it, if there are two or more."""
    parts = {
        part: column
        for part, pattern in _PARTS.items()
        for column in (free if table.names else ())
        if re.fullmatch(pattern, table.name(column))
    }
    if not table.names and list(free[:2]) == [0, 1] and table.width > 2:
        ranges = {"year": (1600, 2300), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
        for column, (part, (low, high)) in zip(free[:-1], ranges.items(), strict=False):
            values = table.values[:, column]
            if not (are_whole(values) and low <= values.min() <= values.max() <= high):
                break
            parts[part] = column
            if len(np.unique(table.values[:, : column + 1], axis=0)) == len(values):
                break  # every row is told apart, so what follows is measured
    if "month" not in parts and "day" in parts:
        parts.setdefault("doy", parts.pop("day"))
    elif "day" in parts:
        parts.pop("doy", None)
    return parts if "year" in parts and {"month", "doy"} & parts.keys() else {}


def _part(table: Table, column: int) -> Array:
    if not table.is_text(column):
        return table.values[:, column]
    return np.array([_MONTHS.get(cell[:3].lower(), np.nan) for cell in table.cells(column)])


def _guessed(table: Table, column: int, has_axis: bool) -> Axis | None:
    """A column without a telling name, if it behaves as no stationary series does."""
    if not may_hold_times(table, column):
        return None
    rows, values = len(table.values), table.values[:, column]
    known = values[np.isfinite(values)]
    if column == 0 and (table.has_index() or (rows > 3 and table.counts_rows(0))):
        if digits := dates.read_digits(values):
            return Axis([0], [digits])
        return Axis([0], [Times(values)], is_index=True) if _one_way(known) else None
    if len(known) < 5:
        return None
    with np.errstate(all="ignore"):
        even = _mostly_even(known) and (len(known) > 9 or _one_way(known))
        distinct = np.unique(known)
        shuffled = len(distinct) == len(known) > 9 and _mostly_even(distinct)
        fewest = 5 if _MAYBE_TIME.fullmatch(table.name(column)) else 20 if column else 10
        steady = len(known) >= fewest and _one_way(known) and not has_axis
    if not (even or shuffled or steady):
        return None
    return replace(_of_numbers(table, column), is_index=table.counts_rows(column))


def counts_time(values: Array) -> bool:
    """Whether a column with repeats behaves as a year or a season does, and no series.

    The one climbs in stairs and never turns back. The other counts up and starts again.
    """
    known = values[np.isfinite(values)]
    distinct = len(np.unique(known))
    if len(known) < 8 or not 1 < distinct < len(known):
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(known)
    are_years = are_whole(known) and YEARS.start <= known.min() < known.max() < YEARS.stop
    if steps.min() >= 0 or steps.max() <= 0:
        return bool(distinct > 3 or are_years)
    restarts = (known[:-1] == known.max()) & (known[1:] == known.min())
    in_turn = (steps == np.median(steps[steps > 0])) | restarts
    return are_whole(known) and restarts.sum() > 1 and bool(in_turn.mean() > 0.85)


def may_hold_times(table: Table, column: int) -> bool:
    """Whether a column stands where one of times could, though no name says so."""
    return table.width <= _FEW or column in (0, 1, table.width - 1)


def _one_way(values: Array) -> bool:
    """Whether the values never turn back, and move on in a third of the rows or more."""
    up, down = np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1])
    return bool(min(up, down) == 0 and 3 * max(up, down) >= len(values) - 1)


def _mostly_even(values: Array) -> bool:
    steps = np.diff(values)
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < 0.01 * abs(usual)) >= 0.8)
