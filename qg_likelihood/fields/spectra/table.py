"""A spectrum that is given as a table."""

import itertools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.fields.spectra.functions import Spectrum


class TableSpectrum(Spectrum):
    """P(k) = A (k / pivot)^n × a table, which is zero outside its rows.

    Parameters
    ----------
    rows
        k, and then a column for each pair of tracers. None takes the field's own.
    pivot
        By default the field's own, or else the middle of the rows in log k.
    labels
        The header of each column of power, which may name its two tracers.
    unit
        The unit of temperature that the powers are in the square of, if that is known.
    """

    required = ()
    optional = ("A", "n")

    def __init__(
        self,
        rows: Array | None = None,
        pivot: float | None = None,
        labels: Sequence[str] = (),
        unit: str | None = None,
    ) -> None:
        self.rows, self.pivot, self.labels, self.unit = rows, pivot, labels, unit

    def __str__(self) -> str:
        return "table"

    def on(self, field: SpectralField) -> Callable[..., Array]:
        rows, pivot, count = self.rows, self.pivot, 1
        if isinstance(field, BinnedField):
            rows = field.table if rows is None else by_name(rows, self.labels, field)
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
                f" Choose among more, as in "
                f"{{file: FILE, columns: {[*range(1, count + 1)]}}}."
            )
        k = field.wavenumbers[: len(field.wavenumbers) // count]
        values = np.array([_interpolate(k, rows[:, 0], column) for column in rows.T[1:]])
        log_k = np.log(k / (pivot or middle(rows)))
        return lambda A=1.0, n=0.0: (values * (A * np.exp(n * log_k))).ravel()


def by_name(rows: Array, labels: Sequence[str], field: BinnedField) -> Array:
    """A table in the field's order of pairs, if its labels name the field's tracers."""
    if len(labels) > 1 and {label.upper() for label in labels} <= {"TT", "TE", "EE"}:
        return _by_spin(rows, [label.upper() for label in labels], field)
    names = [tracer.name for tracer in getattr(field, "tracers", ())]
    if len(names) < 2 or not all(names):
        return rows
    columns, pairs = [], list(zip(*np.triu_indices(len(names)), strict=True))
    for pair in pairs:
        a, b = (re.escape(names[tracer]) for tracer in pair)
        form = rf"(.*[\W_])?({a}[\W_x]*{b}|{b}[\W_x]*{a})\W*"
        found = [i for i, text in enumerate(labels, 1) if re.fullmatch(form, text, re.I)]
        columns.append(found[0] if found else 0)
    if all(columns):
        return rows[:, [0, *columns]]
    if any(column not in (0, place) for place, column in enumerate(columns, 1)):
        a, b = (names[tracer] for tracer in pairs[columns.index(0)])
        raise InputError(
            f"the table names its columns by tracer, but none is of {a} and {b}. Add one, "
            f"or list each pair's under `columns`, in the order 11, 12, .., 22, .."
        )
    return rows


def _by_spin(rows: Array, labels: list[str], field: BinnedField) -> Array:
    """The CMB's spectra: T is the tracer of spin 0, and E that of spin 2."""
    pairs = itertools.combinations_with_replacement(field.spins, 2)
    wanted = [{0: "TT", 2: "TE", 4: "EE"}[a + b] for a, b in pairs]
    if len(set(wanted)) == len(wanted) and set(wanted) <= set(labels):
        return rows[:, [0, *(labels.index(label) + 1 for label in wanted)]]
    if labels == ["TT", "TE", "EE"]:  # the order 11, 12, 22, as for maps of T and of E
        return rows
    raise InputError(
        f"the table holds the CMB's {', '.join(labels)}, which are not the pairs of this "
        f"field. List each pair's column in the order 11, 12, .., 22, .., as in "
        f"{{file: FILE, columns: [{', '.join(wanted)}]}}."
    )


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
