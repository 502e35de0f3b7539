"""What each entry of a binned ξ is: its statistic, its pair of tracers and its edges."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Indices, is_increasing
from qg_likelihood.errors import InputError

#: Bundles record a statistic by its place here.
STATISTICS = ("xi_plus", "xi_minus", "gamma_t", "w", "xi")
#: The spins of the two tracers of each statistic on the sky, the larger first.
SPINS = {"xi_plus": (2, 2), "xi_minus": (2, 2), "gamma_t": (2, 0), "w": (0, 0)}
#: The indices of Wigner's d in each statistic.
WIGNER = {"xi_plus": (2, 2), "xi_minus": (2, -2), "gamma_t": (2, 0), "w": (0, 0)}
#: How the sum over a point's partners turns with the axes.
ROW_SPIN = {"w": 0, "xi_plus": 0, "gamma_t": 2, "xi_minus": 4}
MOST_BINS = 5000

#: As TreeCorr, CosmoSIS and the surveys' tables spell each statistic, in lower case.
_SPELLINGS = {
    "xi_plus": r"(shear_)?xi_?(p|plus|\+)",
    "xi_minus": r"(shear_)?xi_?(m|minus|-)",
    "gamma_t": r"k?gam(ma)?_?t|gt|galaxy_shear_xi",
    "w": r"w(_?th(eta)?)?|galaxy_xi",
}
#: The usual orders of the pairs a <= b, each as the keys to sort by, slowest first.
PAIR_ORDERS: dict[str, Callable[[Indices, Indices], tuple[np.ndarray, ...]]] = {
    "by_row": lambda a, b: (a, b),  # 11 12 13 22 23 33
    "by_column": lambda a, b: (b, a),  # 11 12 22 13 23 33
    "autos_first": lambda a, b: (a != b, a, b),  # 11 22 33 12 13 23
    "by_diagonal": lambda a, b: (b - a, a),  # 11 22 33 12 23 13
}


def statistic_named(name: str) -> str | None:
    """The statistic on the sky that a column or a table of this name holds, if any."""
    found = (s for s, spelt in _SPELLINGS.items() if re.fullmatch(spelt, name.lower()))
    return next(found, None)


@dataclass(frozen=True)
class Bins:
    """A row for each entry. Tracers count from 1, and the lower of a pair comes first."""

    statistics: np.ndarray
    pairs: Indices
    edges: Array

    def __post_init__(self) -> None:
        for array in self.statistics, self.pairs, self.edges:  # users' theories get these
            array.flags.writeable = False

    @classmethod
    def product(cls, blocks: list[tuple[str, int, int]], edges: Array) -> Self:
        """The same bins, between these `edges`, for each statistic and pair."""
        count = len(edges) - 1
        statistics, *pairs = (
            np.repeat(column, count) for column in zip(*blocks, strict=True)
        )
        rings = np.column_stack([edges[:-1], edges[1:]])
        return cls(statistics, np.column_stack(pairs), np.tile(rings, (len(blocks), 1)))

    @classmethod
    def from_array(cls, rows: Array) -> Self:
        """The inverse of `to_array`."""
        if (
            rows.shape[1:] != (5,)
            or not ((rows[:, 3] >= 0) & (rows[:, 3] < rows[:, 4])).all()
        ):
            raise InputError("each bin must start at 0 or above, and end above its start.")
        whole = rows[:, :3].astype(np.intp)
        return cls(np.array(STATISTICS)[whole[:, 0]], whole[:, 1:], rows[:, 3:])

    def to_array(self) -> Array:
        """Five columns: the place in `STATISTICS`, two tracers and two edges."""
        codes = [STATISTICS.index(name) for name in self.statistics]
        return np.column_stack([codes, self.pairs, self.edges]).astype(np.float64)

    def __len__(self) -> int:
        return len(self.statistics)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.statistics[rows], self.pairs[rows], self.edges[rows])

    def blocks(self) -> dict[tuple[str, int, int], Indices]:
        """The entries of each statistic and pair, in order of first appearance."""
        found: dict[tuple[str, int, int], list[int]] = {}
        labels = zip(self.statistics.tolist(), self.pairs.tolist(), strict=True)
        for row, (statistic, (a, b)) in enumerate(labels):
            found.setdefault((statistic, a, b), []).append(row)
        return {block: np.array(rows) for block, rows in found.items()}

    def distinct(self) -> tuple[Self, Indices]:
        """One entry for each distinct statistic and edges, and which of them each has."""
        keys = self.to_array()[:, [0, 3, 4]]
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self[first], which.ravel()

    def describe(self, row: int) -> str:
        """Such as ``xi_plus of pair [1, 2] from 0.5 to 1.02``."""
        low, high = self.edges[row]
        place = f"at {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
        return f"{self.describe_block(row)} {place}"

    def describe_block(self, row: int) -> str:
        """Such as ``xi_plus of pair [1, 2]``, without the pair if there is one tracer."""
        pair = f" of pair {self.pairs[row].tolist()}" if self.pairs.max() > 1 else ""
        return f"{self.statistics[row]}{pair}"


@dataclass(frozen=True, eq=False)
class BinMatrices:
    """The distinct matrices M of some entries ξ = dᵀ M d, and then their transposes.

    Attributes
    ----------
    bins
        An entry that has each matrix.
    ends, flipped
        The footprints of its rows and of its columns; and the index of its transpose.
    of_entries, pairs
        Each entry's matrix, and the tracers of its rows and of its columns, from 0.
    """

    bins: Bins
    ends: Indices
    flipped: Indices
    of_entries: Indices
    pairs: Indices

    @classmethod
    def of(cls, bins: Bins, footprints: Indices) -> Self:
        """For tracers with these `footprints`. The later one gets a matrix's rows."""
        pairs = bins.pairs - 1
        swapped = np.less(*footprints[pairs].T)
        pairs = np.where(swapped[:, None], pairs[:, ::-1], pairs)
        keys = np.hstack([bins.to_array()[:, [0, 3, 4]], footprints[pairs]])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        ends, flipped = footprints[pairs[first]], np.arange(len(first))
        uneven = np.flatnonzero(np.not_equal(*ends.T))
        flipped[uneven] = len(first) + np.arange(len(uneven))
        return cls(
            bins[np.append(first, first[uneven])],
            np.vstack([ends, ends[uneven, ::-1]]),
            np.append(flipped, uneven),
            which.ravel(),
            pairs,
        )

    def alike(self) -> list[Indices]:
        """The matrices of each statistic and pair of footprints, without the transposes."""
        blocks = Bins(self.bins.statistics, self.ends.copy(), self.bins.edges).blocks()
        return [rows for (_, u, v), rows in blocks.items() if u >= v]


def checked_edges(value: Any) -> Array:
    """The option ``edges``: a list, or ``{min, max, count}`` for bins even in log."""
    if isinstance(value, Mapping):
        options.check_keys(value, "key of edges", ("min", "max", "count"), ("spacing",))
        spacing = options.choice(value.get("spacing", "log"), ("log", "linear"), "spacing")
        number = options.positive if spacing == "log" else options.not_negative
        low, high = (number(value[key], f"edges: {key}") for key in ("min", "max"))
        count = options.whole(value["count"], "edges: count", 1)
        limits.check(count, MOST_BINS, "edges: count", "Use wider bins.")
        edges = (np.geomspace if spacing == "log" else np.linspace)(low, high, count + 1)
    else:
        listed = options.sequence(
            value, "edges", "[1, 2, 4], or {min: 1, max: 4, count: 2}"
        )
        edges = np.array([options.not_negative(edge, "an edge") for edge in listed])
    if not is_increasing(edges):
        raise InputError("edges must be two or more numbers, each above the last.")
    return edges
