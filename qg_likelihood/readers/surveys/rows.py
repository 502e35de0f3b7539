"""The values in a survey's file, with whatever the file says about each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.fields.binned.angular import UNITS, Tracer


class FileTracer(NamedTuple):
    """A tracer that a file names. `noise` holds its n_eff and sigma_e, if the file does."""

    name: str
    spin: int
    noise: tuple[tuple[str, float], ...] = ()

    def as_tracer(self) -> Tracer:
        """The entry of a field's ``tracers`` that the file implies."""
        return Tracer.from_options(
            {"spin": self.spin, "name": self.name, **dict(self.noise)}
        )


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A row for each value. What the file does not say is None.

    Attributes
    ----------
    values
        NaN for a cell that is empty.
    pairs
        Tracers, counted from 1: the file's own `tracers` if it has them, else the field's.
    nominal
        Whether the `separations` are the very centres of the bins, in log or not.
    place
        Names the file and the line of a row.
    """

    source: str
    values: Array
    place: Callable[[int], str]
    statistics: np.ndarray | None = None
    pairs: Indices | None = None
    separations: Array | None = None
    nominal: bool = False
    edges: Array | None = None
    unit: str | None = None
    tracers: Sequence[FileTracer] = ()
    covariance: Array | None = None

    def in_unit(self, unit: str) -> Self:
        """The same rows, with their angles in this unit if the file gave one."""
        factor = UNITS[self.unit or unit] / UNITS[unit]
        return replace(
            self,
            separations=None if self.separations is None else self.separations * factor,
            edges=None if self.edges is None else self.edges * factor,
            unit=unit,
        )


def numbered(
    pairs: Sequence[tuple[FileTracer, FileTracer]], listed: Sequence[str] = ()
) -> tuple[list[FileTracer], Indices]:
    """The distinct tracers, and each pair's numbers.

    They go by falling spin, and then as the file has `listed` their names, or first uses
    them. Names that differ only in a number go by that number.
    """
    distinct = list(dict.fromkeys(tracer for pair in pairs for tracer in pair))
    stems = [re.sub(r"\d+", "", name) for name in (*listed, *(t.name for t in distinct))]

    def order(tracer: FileTracer) -> tuple[int, int, list[int]]:
        numbers = [int(digits) for digits in re.findall(r"\d+", tracer.name)]
        return -tracer.spin, stems.index(re.sub(r"\d+", "", tracer.name)), numbers

    tracers = sorted(distinct, key=order)
    number = {tracer: count for count, tracer in enumerate(tracers, 1)}
    return tracers, np.array([[number[a], number[b]] for a, b in pairs])
