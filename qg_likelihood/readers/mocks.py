"""Finding simulated ξ in a table with one realisation in each row."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, is_increasing
from qg_likelihood._support.files import PathLike
from qg_likelihood.errors import InputError, logger
from qg_likelihood.readers import bad_values
from qg_likelihood.readers.delimited import Dialect
from qg_likelihood.readers.measured_xi import are_bins, off_lags
from qg_likelihood.readers.table import Table, are_whole, read_table

LAYOUT = "Give one realisation in each row, and one lag in each column, zero lag first."


@dataclass(frozen=True)
class Mocks:
    """The realisations, the spacing of their lags, and the place of each in its file."""

    xi: Array
    spacing: float
    source: str
    place: Callable[[int], str]


def read_mocks(
    mocks: PathLike | ArrayLike, *, column: Any, n_lags: Any, spacing: Any
) -> Mocks:
    """Read a file or take an array. The options are those of `calibrate_mocks`."""
    table = read_table(mocks, "mocks", remedy=LAYOUT)
    bad_values.check_labels(table)
    columns = _lag_columns(table, column)
    count = len(columns) if n_lags is None else options.whole(n_lags, "n_lags", 2)
    if not 2 <= count <= len(columns):
        raise InputError(
            f"{table.source} holds {len(columns)} lag(s), and {max(count, 2)} are needed. "
            f"{LAYOUT}"
        )
    remedy = f"{LAYOUT} Or lower --n-lags."
    limits.check(count, limits.LAGS, f"the lags in {table.source}", remedy)
    xi = table.numbers(columns[:count])
    spacing = None if spacing is None else options.positive(spacing, "spacing")
    skip = int(_holds_separations(xi))
    bad_values.check_last_row(table, xi[skip:])
    separations = xi[0] if skip else _header_numbers(table, columns[:count])
    if skip or are_bins(separations) or (is_increasing(separations) and not separations[0]):
        place = table.place(0) if skip else f"{table.source}, in its header"
        step = _even_step(separations, place)
        if step != 1:  # which may only count the lags
            if spacing and abs(step / spacing - 1) > 0.01:
                raise InputError(
                    f"{table.source} begins with separations that are {step:g} apart, and "
                    f"--spacing is {spacing:g}. Leave --spacing out."
                )
            spacing = spacing or step
    if skip:
        logger.info(f"{table.place(0)} holds the separations.")
    return Mocks(
        xi[skip:], spacing or 1.0, table.source, lambda row: table.place(row + skip)
    )


def _holds_separations(xi: Array) -> bool:
    """Whether the first row rises throughout, as no ξ does, and unlike those below it."""
    if not is_increasing(xi[0]) or xi[0, 0] < 0:
        return False
    return xi[0, 0] == 0 or (len(xi) > 1 and not any(map(is_increasing, xi[1:4])))


def _even_step(separations: Array, place: str) -> float:
    """The step of separations, once it is clear that they are even lags from zero."""
    lags = np.arange(len(separations))
    step = float(separations[-1] / lags[-1])
    if not off_lags(separations, step).any():
        return step
    even = int(np.argmax(off_lags(separations, separations[1])))
    fewer = f"Pass --n-lags {even} to use those that are. " if even > 1 else ""
    shown = ", ".join(f"{value:.4g}" for value in separations[: max(even + 2, 3)][-6:])
    raise InputError(
        f"{place}: the separations ({shown}, ..) are not even lags from zero, which "
        f"`calibrate --mocks` needs. {fewer}For any other bins, calibrate a binned field "
        f"(kind angular, radial or kernel) with `covariance: {{mocks: FILE}}`."
    )


def _header_numbers(table: Table, columns: list[int]) -> Array:
    names = [table.names[i] for i in columns] if table.names else []
    return np.array([Dialect(None, decimal_comma=True).number(n) or 0.0 for n in names])


def _lag_columns(table: Table, first: Any) -> list[int]:
    """From the one named on; or those headed xi0, xi1, ..; or all but an index."""
    if first is not None:
        return list(range(table.find(first, "--column"), table.width))
    found = (re.fullmatch(r"xi[ _{]*(\d{1,6})}?", name) for name in table.names)
    named = sorted((int(match[1]), i) for i, match in enumerate(found) if match)
    if named:
        if [lag for lag, _ in named] != list(range(len(named))):
            raise InputError(
                f"{table.source}: the header must name xi0, xi1, .. once each, with no lag "
                f"missing. If it counts from 1, give the zero lag's column with --column."
            )
        return [i for _, i in named]
    if table.has_index() or (len(table.values) > 2 and table.counts_rows(0)):
        logger.info(f"{table.source}: the first column labels the realisations.")
        return list(range(1, table.width))
    labels = table.values[:, 0]
    if are_whole(labels) and np.ptp(labels) and not are_whole(table.values[:, 1:2]):
        raise InputError(
            f"{table.source}: the first column holds whole numbers, so it may be a label. "
            f"Give the zero lag's column with --column, counting from 0."
        )
    return list(range(table.width))
