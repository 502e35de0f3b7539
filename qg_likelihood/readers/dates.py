"""Dates, as text or as digits, and the times that they stand for."""

import calendar
import re
import string
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError

_CLOCK = re.compile(r"(?:^|,? +|T)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *([ap]m)?$", re.I)
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.I)
# Any punctuation is a space here, and a month's name is cut to three letters.
_FORMATS = {
    "%Y %m %d": "",
    "%Y %m": "",
    "%m %Y": "",
    "%d %m %Y": "day first",
    "%m %d %Y": "month first",
    "%d %m %y": "day first",
    "%m %d %y": "month first",
    "%y %m %d": "year first",
    "%d %b %Y": "",
    "%d %b %y": "",
    "%b %d %Y": "",
    "%Y %b %d": "",
    "%b %Y": "",
    "%Y %b": "",
    "%b %y": "",
}
_BY_DIGITS = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
YEARS = range(1600, 2300)  # a Julian day, 2459000, is not day 0 of the year 2459
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_SYMBOLS = {"d": "days", "h": "hours", "min": "minutes", "s": "seconds"}
_NO_DAY = datetime(2000, 1, 1)

Parser = Callable[[Any], datetime | None]


class Times(NamedTuple):
    """The time of each row, NaN if it has none. `order` is such as ``day first``."""

    values: Array
    unit: str = ""
    order: str = ""


def read_dates(cells: Sequence[str]) -> list[Times]:
    """The ways to read a column of text that make a date of most of its cells.

    There are several if 01/02/2024 could be either day, and none if these are not dates.
    """
    sample = [cell for cell in cells[:: 1 + len(cells) // 40] if cell]
    parsers: list[tuple[Parser, str]] = [(_iso, ""), (_clock_alone, "")]
    parsers += [(partial(_in_format, form), name) for form, name in _FORMATS.items()]
    candidates = []
    for parser, name in parsers:
        if 2 * _count([_date(parser, cell) for cell in sample]) > len(sample):
            dates = [_date(parser, cell) for cell in cells]
            if parser is _clock_alone and "day" not in "".join(sample):
                dates = _over_midnight(dates)
            candidates.append((dates, name))
            if not name and _count(dates) == sum(map(bool, cells)):
                break
    most = max((_count(dates) for dates, _ in candidates), default=0)
    return [as_times(dates, name) for dates, name in candidates if _count(dates) == most]


def read_digits(values: Array) -> Times | None:
    """Numbers such as 20240131, 202401 or 2024.01 as dates, if every one of them is one."""
    known = values[np.isfinite(values)]
    if len(known) and np.ptp(known) > 0.5 and known.max() < YEARS.stop:
        hundredths = np.round(100 * values, 6)
        return read_digits(hundredths) if known.min() >= YEARS.start else None
    if not len(known) or (known != np.rint(known)).any():
        return None
    digits = len(f"{known[0]:.0f}")
    if digits not in _BY_DIGITS:
        return None
    dates, parser = [], partial(_in_digits, _BY_DIGITS[digits])
    for value in values:
        dates.append(date := _date(parser, f"{value:.0f}"))
        if date is None and np.isfinite(value):
            return None
    return as_times(dates)


def read_parts(parts: dict[str, Array]) -> Times:
    """Dates from columns such as ``year``, ``month`` and ``day``, or ``doy``."""
    rows = (dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True))
    return as_times([_date(_of_parts, row) for row in rows])


def as_times(dates: Sequence[datetime | None], order: str = "") -> Times:
    """Count months or years where the dates do, and else in the unit of their step."""
    known = [date for date in dates if date]
    values = np.full(len(dates), np.nan)
    if not known:
        return Times(values)
    present = np.array([date is not None for date in dates])
    utc = [date if date.tzinfo else date.replace(tzinfo=UTC) for date in known]
    seconds = np.array([(date - utc[0]).total_seconds() for date in utc])
    steps = np.diff(np.unique(seconds))
    if len(steps) and steps.min() > 27 * _SECONDS["days"] and _keep_their_day(known):
        months = np.array([12 * date.year + date.month for date in known])
        yearly = not np.ptp(months % 12)
        values[present] = months // 12 if yearly else months
        return Times(values, "years" if yearly else "months", order)
    step = np.quantile(steps, 0.1) if len(steps) else 1
    unit = next((name for name, size in _SECONDS.items() if step > 0.9 * size), "seconds")
    values[present] = seconds / _SECONDS[unit]
    return Times(values, unit, order)


def duration_in(unit: str, text: str) -> float:
    """A duration such as ``0.5``, ``90min`` or ``1d``, in the `unit` of some times."""
    number = text.rstrip(string.ascii_lowercase)
    value = options.positive(number or text, "the width")
    if not (given := text.removeprefix(number)):
        return value
    if unit not in _SECONDS:
        own = f"in {unit}" if unit else "plain numbers"
        raise InputError(f"the times are {own}, so give the width as a number alone.")
    name = _SYMBOLS.get(given, f"{given.removesuffix('s')}s")
    return value * _SECONDS[options.choice(name, _SECONDS, "unit")] / _SECONDS[unit]


def _keep_their_day(dates: Sequence[datetime]) -> bool:
    """Whether all fall on about one day of the month, counted from its start or its end."""
    days = np.array([date.day for date in dates])
    lengths = [calendar.monthrange(date.year, date.month)[1] for date in dates]
    return bool(min(np.ptp(days), np.ptp(lengths - days)) <= 3)


def _date(parser: Parser, cell: Any) -> datetime | None:
    with suppress(ValueError, OverflowError):
        return parser(cell)
    return None


def _count(dates: Sequence[datetime | None]) -> int:
    return sum(date is not None for date in dates)


def _in_digits(form: str, text: str) -> datetime | None:
    date = datetime.strptime(text, form)
    return date if date.year in YEARS and date.strftime(form) == text else None


def _of_parts(given: dict[str, float]) -> datetime | None:
    days = [given.pop(name, 1) for name in ("year", "month", "day")]
    year, month, day = map(int, days)
    later = {"days": given.pop("doy", 1) - 1}
    later |= {f"{name}s": value for name, value in given.items()}
    is_whole = [year, month, day] == days
    return datetime(year, month, day) + timedelta(**later) if is_whole else None


def _iso(cell: str) -> datetime:
    if quarter := _QUARTER.fullmatch(cell):
        return datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    return datetime.fromisoformat(re.sub(r" ?(UTC|GMT)$", "Z", cell))


def _split_clock(cell: str) -> tuple[str, timedelta]:
    if not (clock := _CLOCK.search(cell)):
        return cell, timedelta()
    numbers = ((number or "0").replace(",", ".") for number in clock.groups()[:3])
    hours, minutes, seconds = map(float, numbers)
    if clock[4]:
        hours = hours % 12 + (12 if clock[4].lower() == "pm" else 0)
    return cell[: clock.start()], timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _clock_alone(cell: str) -> datetime:
    """A time of day, or a duration as pandas writes it: 2 days 06:00:00."""
    day, clock = _split_clock(cell)
    if not (days := re.fullmatch(r"(?:(\d+) days?)?", day)) or not cell:
        raise ValueError(cell)
    return _NO_DAY + timedelta(days=int(days[1] or 0)) + clock


def _over_midnight(clocks: Sequence[datetime | None]) -> list[datetime | None]:
    """Put each time of day on the day that brings it nearest to the one before."""
    dates: list[datetime | None] = []
    last, day = None, timedelta(days=1)
    for clock in clocks:
        if clock:
            last = clock + round((last - clock) / day) * day if last else clock
        dates.append(clock and last)
    return dates


def _in_format(form: str, cell: str) -> datetime:
    day, clock = _split_clock(cell)
    words = [word[:3] if word.isalpha() else word for word in re.findall(r"[^\W_]+", day)]
    if re.fullmatch(r"[(+-]?\d*[.,]?\d*[)-]?", day):
        raise ValueError("a number is no date")
    return datetime.strptime(" ".join(words), form) + clock
