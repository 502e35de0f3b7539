"""ξ at even lags: finding it in a table, and checking it against a field."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Flags, is_increasing
from qg_likelihood._support.files import PathLike
from qg_likelihood.errors import BoundsError, InputError, logger
from qg_likelihood.fields import LagField
from qg_likelihood.readers.measure_header import warn_if_measured_otherwise
from qg_likelihood.readers.table import Table, read_table
from qg_likelihood.readers.treecorr import Pairs
from qg_likelihood.transform import xi_to_y

LAYOUT = "Give one lag per row, zero lag first: xi alone, or separation and xi."
BINNED = "Bins of any other kind need a binned field: kind angular, radial or kernel."

_SEPARATION = re.compile(r"(sep|dist|radius|theta|tau|meanr).*|[rs](_.*)?|d?[xv]")
_LAG = re.compile(r"lags?|[mn]")


@dataclass(frozen=True)
class Measurement:
    """A measured ξ, and the `table` that it is from, whose first row is `first_lag`.

    `may_count_lags` is whether the `separations` may be 0, 1, 2, .. whatever the spacing.
    """

    table: Table
    first_lag: int
    xi: Array
    separations: Array | None
    may_count_lags: bool

    def place(self, lag: int) -> str:
        """The file and the line of a lag."""
        return self.table.place(max(lag - self.first_lag, 0))

    def on_field(self, field: LagField) -> Array:
        """ξ at the field's lags, once it is clear that the field could have measured it."""
        n, source = field.n_lags, self.table.source
        if self.separations is not None:
            self._check_separations(self.separations, field)
        if len(self.xi) < n:
            raise InputError(
                f"{source} holds {len(self.xi)} lags, but n_lags is {n}. Lower "
                f"n_lags, or leave it null."
            )
        warn_if_measured_otherwise(self.table, field)
        xi = self.xi[:n] * Pairs(self.table, self.first_lag).factors(field)
        if abs(xi[0] - 1) < 1e-12:
            logger.warning(
                f"{source}: xi0 is exactly 1, so this looks like xi / xi0, which has lost "
                "its amplitude. The fitted amplitude then means nothing. Give the "
                'covariance (acovf in statsmodels; type="covariance" in R), of a series '
                "that was not standardised."
            )
        try:
            xi_to_y(xi)
        except BoundsError as error:
            fewer = f", or set n_lags: {error.lag}" if error.lag else ""
            error.args = (
                f"{self.place(error.lag)}: {error} Likely causes are rounding when the "
                f"file was written, a missing zero lag, an estimator that divides each lag "
                f"by its own pair count, or a spectrum too steep for float64. Write all 17 "
                f"digits and divide every lag by the same number{fewer}.",
            )
            raise
        return xi

    def _check_separations(self, separations: Array, field: LagField) -> None:
        given = separations[: field.n_lags]
        lags, step = np.arange(len(given)), field.step
        if self.may_count_lags and np.array_equal(given, lags):
            return
        wrong = off_lags(given, step)
        if wrong.any() and are_bins(bins := separations[int(separations[0] == 0) :]):
            raise InputError(
                f"{self.table.source}: the separations {bins[0]:g}, {bins[1]:g}, "
                f"{bins[2]:g}, .. are the centres of bins, and the bundle's field has the "
                f"lags 0, {step:g}, {2 * step:g}, .. Calibrate a binned field: kind "
                f"angular, radial or kernel."
            )
        if wrong[0]:
            raise InputError(
                f"{self.place(0)}: the zero lag is missing; the first separation is "
                f"{given[0]:g}. {LAYOUT} If the file starts at lag 1, as TreeCorr's do, "
                f"give the variance of the field as the option xi0. {BINNED}"
            )
        if wrong.any():
            lag = int(np.argmax(wrong))
            raise InputError(
                f"{self.place(lag)}: lag {lag} has separation {given[lag]:g}, but in the "
                f"bundle's field it has {step * lag:g}. {LAYOUT} If the file is right, "
                f"calibrate a bundle for its grid (with mocks, pass --spacing). {BINNED}"
            )


def off_lags(separations: Array, step: float) -> Flags:
    """Which separations are not 0, `step`, 2 `step`, .., even to three digits."""
    lags = np.arange(len(separations))
    return np.abs(separations - step * lags) > step * np.minimum(0.01 + 0.005 * lags, 0.5)


def are_separations(row: Array) -> bool:
    """Whether a row starts at zero, which no ξ does, and rises evenly."""
    if not (np.isfinite(row).all() and is_increasing(row) and row[0] == 0):
        return False
    return bool(np.ptp(np.diff(row)) < row[1] / 2)


def are_bins(separations: Array) -> bool:
    """Whether these rise evenly in the logarithm, or evenly but not from a lag."""
    if len(separations) < 3 or not is_increasing(separations) or separations[0] <= 0:
        return False
    with np.errstate(all="ignore"):
        steps, ratios = np.diff(separations), np.diff(np.log(separations))
        if np.ptp(steps) < 0.1 * steps.mean():
            return bool(0.2 < separations[0] / steps.mean() % 1 < 0.8)
        return bool(len(ratios) > 2 and np.ptp(ratios) < 0.2 * ratios.mean())


def read_xi(
    data: PathLike | ArrayLike, *, column: Any = None, xi0: Any = None
) -> Measurement:
    """Read a file, or take an array with the same layout.

    `column` chooses ξ among several. `xi0` is the zero lag of a file that starts at lag 1.
    """
    table = read_table(data, "data", remedy=LAYOUT)
    if column is None:
        table = _with_lags_down_the_rows(table)
    chosen = _xi_column(table, column)
    edges = _edge_columns(table, chosen)
    found = None if edges else _separation_column(table, chosen)
    located = edges or ([] if found is None else [found])
    xi, first_lag = table.numbers([chosen])[:, 0], 0 if xi0 is None else 1
    separations = table.numbers(located).mean(axis=1) if located else None
    if not located and len(table.unindexed) > 1:
        logger.warning(
            f"{table.source}: no column gives the separations, so none were checked. The "
            f"rows are taken for even lags from zero. {BINNED}"
        )
    if not located and table.has_index() and 0 not in table.texts:
        _check_index(table, first_lag)
    if xi0 is not None:
        xi = np.append(options.positive(xi0, "xi0"), xi)
        if separations is not None and separations[0] == 0:
            raise InputError(f"{table.place(0)} holds the zero lag already; leave xi0 out.")
        separations = None if separations is None else np.append(0.0, separations)
    may_count_lags = found is not None and bool(_LAG.fullmatch(table.name(found)))
    return Measurement(table, first_lag, xi, separations, may_count_lags)


def _check_index(table: Table, first_lag: int) -> None:
    """With no separations to go by, an index must show that no row is missing."""
    index = table.values[:, 0]
    wrong = index != np.arange(len(index)) + (first_lag if index[0] == 1 else 0)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{table.place(row)}: the index is {index[row]:g} at lag {row + first_lag}, "
            f"so a lag may be missing. Give them all, and count from 0 or add separations."
        )


def _with_lags_down_the_rows(table: Table) -> Table:
    """Turn a ξ that was written as a row, perhaps below a row of separations."""
    values = table.values[:, table.unindexed]
    rows, width = values.shape
    one_row = rows == 1 and width > 1 and values[0, 0] != 0
    two_rows = rows == 2 and width > 2 and are_separations(values[0])
    if "xi" in table.names or not (one_row or two_rows):
        return table
    values = table.numbers(table.unindexed).T
    return replace(table, values=values, names=(), lines=table.lines[:1] * width, texts={})


def _xi_column(table: Table, wanted: Any) -> int:
    if wanted is not None:
        return table.find(wanted, "data_column")
    # ξ0 is never zero. A comment such as "xi measured" may only look like a header.
    if table.names.count("xi") == 1 and table.values[0, table.names.index("xi")] != 0:
        return table.names.index("xi")
    indexed = table.width == 3 and table.counts_rows(0) and table.values[0, 1] == 0
    if table.width <= 2 or indexed:
        return table.width - 1
    raise InputError(
        f"{table.place(0)}: {table.width} columns, and no one of them is named xi. Set "
        f"data_column to one of {table.columns_text()}."
    )


def _edge_columns(table: Table, xi_column: int) -> list[int]:
    """The edges of bins, as Corrfunc gives them: each ends where the next begins."""
    values = table.values
    if len(values) > 2:
        for low in set(range(values.shape[1] - 1)) - {xi_column, xi_column - 1}:
            lower, upper = values[:, low], values[:, low + 1]
            joined = is_increasing(lower) and np.array_equal(lower[1:], upper[:-1])
            if joined and not (low == 0 and table.has_index()):
                return [low, low + 1]
    return []


def _separation_column(table: Table, xi_column: int) -> int | None:
    """The column to check the separations by. It need only mostly rise, faults and all."""
    values, indexed = table.values, table.has_index()
    if "r_nom" in table.names:  # TreeCorr's; meanr and meanlogr rise as well
        return table.names.index("r_nom")
    if values.shape[1] == 2 and xi_column == 1:
        # pandas may hold the separations themselves in its index.
        labels = indexed and (0 in table.texts or np.ptp(values[:2, 0]) == 1)
        return None if labels else 0
    rising = [
        i
        for i in table.unindexed
        if i != xi_column
        and np.sum(values[1:, i] > values[:-1, i]) > (len(values) - 1) / 2
        # After ξ, one that rises may be an error bar.
        and (i < xi_column or _may_be_separations(table, i))
        and not re.search("err|sig|std|log", table.name(i))
    ]
    return min(rising, key=table.counts_rows, default=None)


def _may_be_separations(table: Table, column: int) -> bool:
    """Whether a column is named so; or holds even lags, or the centres of bins."""
    values = table.values[:, column]
    if _SEPARATION.fullmatch(table.name(column)):
        return True
    return len(values) > 2 and (
        are_separations(values) or are_separations(np.append(0, values)) or are_bins(values)
    )
