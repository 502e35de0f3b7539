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
    place
        Names the file and the line of a row.
    """

    source: str
    values: Array
    place: Callable[[int], str]
    statistics: np.ndarray | None = None
    pairs: Indices | None = None
    separations: Array | None = None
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
    pairs: Sequence[tuple[FileTracer, FileTracer]],
) -> tuple[list[FileTracer], Indices]:
    """The distinct tracers, by falling spin and then by name; and each pair's numbers."""

    def order(tracer: FileTracer) -> tuple[int, str]:
        return -tracer.spin, re.sub(r"\d+", lambda digits: digits[0].zfill(9), tracer.name)

    tracers = sorted({tracer for pair in pairs for tracer in pair}, key=order)
    number = {tracer: count for count, tracer in enumerate(tracers, 1)}
    return tracers, np.array([[number[a], number[b]] for a, b in pairs])
