"""The redshift distributions n(z) of a survey's tracers, from 2pt-FITS, SACC or text."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator, PPoly

from qg_likelihood._support import files, limits
from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.surveys.releases import is_sacc, load_sacc
from qg_likelihood.readers.table import read_table

#: Rows of one n(z), and the redshift by which it must have ended.
MOST_ROWS, HIGHEST_REDSHIFT = 10_000, 10.0
#: What a column of z may be, and the names that say so, by their letters alone.
CONVENTIONS = {
    "points": r"z|redshift",
    "centres": r"(z|bin|zbin)(mid|mean|cent(er|re))",
    "left_edges": r"(z|bin|zbin)(lo|low|lower|min|left|start)(edge)?|z?(left|lower)edge",
    "right_edges": r"(z|bin|zbin)(hi|high|upper|max|right|end)(edge)?|z?(right|upper)edge",
}
_SAYS_LEFT_EDGES = re.compile(r"(left|lower)[ _\n-](bin[ _\n-])?edge", re.I)
#: Estimates of n(z) are noisy, and published ones do dip below zero, as DES Y3's do.
_DEEPEST_DIP = 0.05


@dataclass(frozen=True)
class Redshifts:
    """One n(z) as its file has it: a density in z, in any normalisation.

    `place` names a row of it. `convention` says whether z are the points of a curve, or
    marks of a histogram's bins. Bins whose `widths` are not stated fill the gaps.
    """

    name: str | None
    z: Array
    n: Array
    place: Callable[[int], str]
    path: Path | None = None
    convention: str = "points"
    widths: Array | None = None

    def checked(self) -> "Redshifts":
        """The same, if it is a distribution within the limits."""
        z, n, first = self.z, self.n, self.place(0)
        limits.check(len(z), MOST_ROWS, f"{first}: the rows of n(z)", "Use wider bins.")
        if len(z) < 2 and self.widths is None:
            raise InputError(f"{first}: an n(z) needs two rows, or both edges of its bin.")
        unordered = np.append(z[0] < 0, np.diff(z) <= 0)
        widths = np.ones(1) if self.widths is None else self.widths
        faults = {
            "z and n(z) must be finite": ~np.isfinite(z + n),
            "z must start at 0 or above, and rise from row to row": unordered,
            "a bin's upper edge must lie above its lower one": widths <= 0,
            f"n(z) may dip below zero by {_DEEPEST_DIP:.0%} of its peak at most": (
                n < -_DEEPEST_DIP * max(n.max(), 0)
            ),
            f"n(z) must end by z = {HIGHEST_REDSHIFT:g}": (n > 0) & (z > HIGHEST_REDSHIFT),
        }
        for rule, broken in faults.items():
            if broken.any():
                row = int(broken.argmax())
                raise InputError(
                    f"{self.place(row)}: {rule}, but n({z[row]:g}) is {n[row]:g}. "
                    f"Correct it."
                )
        if not n.any() or self.below(np.array([np.inf]))[0] <= 0:
            raise InputError(f"{first}: this n(z) is zero in every row. Correct it.")
        return self

    @property
    def table(self) -> list[Any]:
        """All that it took from its file."""
        return [self.name, self.convention, self.z, self.n, self.widths]

    @property
    def end(self) -> float:
        """The redshift beyond which there are no galaxies."""
        return float(self._integral.x[-1])

    def below(self, z: Array) -> Array:
        """∫ n dz from 0 to each z."""
        knots = self._integral.x
        values = self._integral(np.append(0.0, z).clip(max(knots[0], 0), knots[-1]))
        return values[1:] - values[0]

    @cached_property
    def _integral(self) -> PPoly:
        """Of the rows from the first galaxy to the last, so that padding does nothing."""
        first, last = np.flatnonzero(self.n)[[0, -1]]
        z, n = self.z[first : last + 1], self.n[first : last + 1]
        if self.widths is not None and self.convention != "points":
            half = self.widths[first : last + 1] / 2  # such bins may overlap, or leave gaps
            edges, where = np.unique(np.append(z - half, z + half), return_inverse=True)
            density = np.bincount(where, np.append(n, -n)).cumsum()[:-1]
            return PPoly(density[None], edges).antiderivative()
        gaps = np.pad(np.diff(self.z), 1, "edge")[first : last + 2]
        before, after = gaps[0], gaps[-1]
        if self.convention == "left_edges":
            return PPoly(n[None], np.append(z, z[-1] + after)).antiderivative()
        if self.convention == "right_edges":
            return PPoly(n[None], np.append(z[0] - before, z)).antiderivative()
        # A zero that is nearer two steps away than one is padding, and not the next row.
        before = gaps[1] if before > 1.5 * gaps[1] else before
        after = gaps[-2] if after > 1.5 * gaps[-2] else after
        zeros = np.arange(1, 4)  # Akima's cubic, which is CCL's too, sees two rows ahead
        z = np.concatenate([z[0] - before * zeros[::-1], z, z[-1] + after * zeros])
        if self.convention == "centres":
            return PPoly(n[None], (z[2:-3] + z[3:-2]) / 2).antiderivative()
        curve = Akima1DInterpolator(z, np.pad(n, len(zeros)))
        return PPoly(curve.c[:, 2:-2], z[2:-2]).antiderivative()


def read_distributions(source: Any, convention: str | None = None) -> list[Redshifts]:
    """Every n(z) in a file, or in a list of files, in their order.

    Those of a 2pt-FITS file are named as its tracers are: BIN2 of NZ_SOURCE is source_2.
    A `convention` takes the place of the one that a file's header tells.
    """
    if isinstance(source, list | tuple) and source:
        found = [one for file in source for one in read_distributions(file, convention)]
        if len({one.name for one in found}) < len(found) == len(source):
            return [replace(one, name=None) for one in found]  # a header, and not a name
        return found
    path = files.find(source, "n(z) file")
    if files.is_fits(path):
        with files.open_fits(path) as hdus:
            found = _from_sacc(path) if is_sacc(hdus) else _from_two_point(hdus, path)
    elif files.first_bytes(path).startswith(files.HDF5_MARK):
        with files.reading(path, "HDF5"):
            found = _from_sacc(path)
    else:
        found = _from_text(path)
    if not found:
        raise InputError(
            f"{path} holds no n(z). Give the survey's as `n_of_z`: a text file with z in "
            f"its first column, and then a column for each tracer."
        )
    return [replace(one, convention=convention or one.convention) for one in found]


def match_distributions(
    found: Sequence[Redshifts], tracers: Sequence[Tracer], names: Sequence[str] | None
) -> list[Redshifts]:
    """The n(z) of each tracer, by its own name or else by the one in `names`.

    Where either side has no names, they go in order, and must be equally many.
    """
    known = [d.name for d in found if d.name]
    if names is not None and len(names) != len(tracers):
        raise InputError(
            f"`names` lists {len(names)}, but the bundle has {len(tracers)} tracers with "
            f"an n(z). Give one for each, in the bundle's order."
        )
    wanted = [tracer.name for tracer in tracers] if names is None else list(names)
    remedy = (
        f"Under `names`, list the n(z) of each of the bundle's {len(tracers)} tracers, "
        f"from {', '.join(known)}."
        if known
        else "Give it z and then one column for each tracer, or name its columns."
    )
    if not known or not any(wanted):
        # A file's order says nothing of which are the lenses, and which the sources.
        mixed = known and len({tracer.spin for tracer in tracers}) > 1
        if len(found) != len(tracers) or mixed:
            raise InputError(
                f"the {len(found)} n(z) of `n_of_z` cannot be matched to the bundle's "
                f"{len(tracers)} tracers, since one side has no names. {remedy}"
            )
        return [distribution.checked() for distribution in found]
    matched = []
    for number, name in enumerate(wanted, 1):
        same = [d for d in found if d.name and d.name.casefold() == str(name).casefold()]
        if len(same) > 1:
            remedy = "Keep one; or if they are of two surveys, list each under `surveys`."
        if len(same) != 1:
            raise InputError(
                f"`n_of_z` has {len(same) or 'no'} n(z) for tracer {number}, "
                f"{name or 'which has no name'}. {remedy}"
            )
        matched.append(same[0].checked())
    return matched


def _from_text(path: Path) -> list[Redshifts]:
    table = read_table(path, "n(z)", remedy="Give z, and then a column for each tracer.")
    if table.width < 2:
        raise InputError(f"{path} needs a column of z, and then one for each tracer.")
    columns = table.unindexed
    marks = {
        convention: column
        for convention, names in CONVENTIONS.items()
        for column in reversed(columns)
        if re.fullmatch(names, re.sub(r"[\W_]", "", table.name(column)))
    } or {"points": columns[0]}
    convention, column = next(iter(marks.items()))
    z, widths = table.numbers([column])[:, 0], None
    if {"left_edges", "right_edges"} <= marks.keys():
        low, high = table.numbers([marks["left_edges"], marks["right_edges"]]).T
        z, widths, convention = (low + high) / 2, high - low, "centres"
    elif convention == "points" and _SAYS_LEFT_EDGES.search(table.comments):
        convention = "left_edges"  # a comment may say more than a name

    def read(column: int) -> Redshifts:
        def place(row: int) -> str:
            return f"{table.place(row)}, {table.title([column])}"

        name, n = table.name(column) or None, table.numbers([column])[:, 0]
        return Redshifts(name, z, n, place, path, convention, widths)

    labels = [c for c in columns if table.names and table.is_text(c)]  # such as remarks
    return [read(column) for column in columns if column not in (*marks.values(), *labels)]


def _from_two_point(hdus: Any, path: Path) -> list[Redshifts]:
    return [
        _labelled(
            f"{hdu.name.lower().removeprefix('nz_')}_{column[3:]}",
            hdu.data["Z_MID"],
            hdu.data[column],
            path,
            _stated_widths(hdu.data),
        )
        for hdu in hdus
        if hdu.header.get("NZDATA") or hdu.name.upper().startswith("NZ_")
        for column in getattr(hdu.data, "names", ())
        if re.fullmatch(r"BIN\d+", column.upper())
    ]


def _stated_widths(data: Any) -> Array | None:
    """Those of a 2pt-FITS table. CosmoSIS reads only Z_MID, so its edges may be stale."""
    if not {"Z_LOW", "Z_HIGH"} <= {name.upper() for name in data.names}:
        return None
    low, high = (np.array(data[name], dtype=np.float64) for name in ("Z_LOW", "Z_HIGH"))
    centred = abs((low + high) / 2 - data["Z_MID"]) < (high - low) / 10
    return high - low if centred.all() else None


def _from_sacc(path: Path) -> list[Redshifts]:
    return [
        _labelled(str(name), tracer.z, tracer.nz, path)
        for name, tracer in load_sacc(path).tracers.items()
        if hasattr(tracer, "nz")
    ]


def _labelled(
    name: str, z: Any, n: Any, path: Path, widths: Array | None = None
) -> Redshifts:
    return Redshifts(
        name,
        np.array(z, dtype=np.float64),
        np.array(n, dtype=np.float64),
        lambda row: f"{path}, {name}, row {row + 1}",
        path,
        "points" if widths is None else "centres",
        widths,
    )
