"""A spectrum that is given as a table."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.fields.spectra.base import Spectrum


class TableSpectrum(Spectrum):
    """P(k) = A (k / pivot)^n × a table, which is zero outside its rows.

    Parameters
    ----------
    rows
        k, and then a column for each pair of tracers. None takes the field's own.
    pivot
        By default the field's own, or else the middle of the rows in log k.
    """

    required = ()
    optional = ("A", "n")

    def __init__(self, rows: Array | None = None, pivot: float | None = None) -> None:
        self.rows, self.pivot = rows, pivot

    def __str__(self) -> str:
        return "table"

    def on(self, field: SpectralField) -> Callable[..., Array]:
        rows, pivot, count = self.rows, self.pivot, 1
        if isinstance(field, BinnedField):
            rows = field.table if rows is None else rows
            pivot, count = pivot or field.pivot, math.comb(field.n_tracers + 1, 2)
        if rows is None:
            raise InputError(
                "this bundle has no table of its own. Name one, as in "
                "spectrum: {model: table, file: cl.txt}."
            )
        if rows.shape[1] != count + 1:
            raise InputError(
                f"the table has {rows.shape[1]} columns. It needs {count + 1}: the "
                f"wavenumber, and then each pair of tracers in the order 11, 12, .., 22, .."
            )
        k = field.wavenumbers[: len(field.wavenumbers) // count]
        values = np.array([_interpolate(k, rows[:, 0], column) for column in rows.T[1:]])
        log_k = np.log(k / (pivot or middle(rows)))
        return lambda A=1.0, n=0.0: (values * (A * np.exp(n * log_k))).ravel()


def middle(rows: Array) -> float:
    """The geometric mean of a table's first and last wavenumber."""
    return math.sqrt(rows[0, 0] * rows[-1, 0])


def _interpolate(k: Array, table_k: Array, column: Array) -> Array:
    """A monotone cubic in log k: of log |P|, unless the column reaches zero."""
    log_k, nodes = np.log(k.clip(table_k[0], table_k[-1])), np.log(table_k)
    if (column > 0).all() or (column < 0).all():
        logs = PchipInterpolator(nodes, np.log(np.abs(column)))(log_k)
        values = np.sign(column[0]) * np.exp(logs)
    else:
        with np.errstate(over="ignore"):  # of 1 / slope, where the table is all but flat
            values = PchipInterpolator(nodes, column)(log_k).clip(column.min())
    return np.where((k >= table_k[0]) & (k <= table_k[-1]), values, 0.0)
