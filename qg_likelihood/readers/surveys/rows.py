"""The values in a survey's file, with the labels that it gives or the order stated."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import Any, NamedTuple, Self

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.bins import PAIR_ORDERS, statistic_named
from qg_likelihood.fields.binned.tracer import Tracer
from qg_likelihood.readers.surveys.cuts import checked_pair

#: What the separations of an angular and of a radial field are, and those in a plane.
ANGLES, DISTANCES, FLAT = "angles", "distances in space", "distances in a plane"

_NESTING = ("statistic", "pair", "separation")
_USUAL_NESTINGS = [levels for levels in permutations(_NESTING) if levels[0] != "separation"]
_PAIRS = (*PAIR_ORDERS, "lens_first", "source_first", "auto")


class FileTracer(NamedTuple):
    """A tracer that a file names. `noise` holds its n_eff and sigma_e, if the file does."""

    name: str
    spin: int
    noise: tuple[tuple[str, float], ...] = ()

    def as_tracer(self) -> Tracer:
        """The entry of a field's ``tracers`` that the file implies."""
        return Tracer.from_options(dict(self.noise, spin=self.spin, name=self.name))


@dataclass(frozen=True, kw_only=True)
class Order:
    """The option ``order``: how a bare vector or matrix lists a field's entries.

    Attributes
    ----------
    statistics
        As they follow each other. One that the field lacks, or ``{skip: N}``, is unused.
    pairs
        One of `PAIR_ORDERS`; ``lens_first`` or ``source_first`` for which changes slowest
        in γ_t; ``auto`` if there are no others; or a list. A block gives one by statistic.
    nesting
        From what changes slowest to what changes fastest.
    """

    statistics: Sequence[Any] | None = None
    pairs: Any = "by_row"
    nesting: Sequence[str] = _NESTING
    separations: str = "rising"

    def __post_init__(self) -> None:
        options.choice(self.separations, ("rising", "falling"), "order of separations")
        nesting = options.sequence(self.nesting, "nesting", _flow(_NESTING))
        levels = [options.choice(level, _NESTING, "level") for level in nesting]
        if sorted(levels) != sorted(_NESTING):
            raise InputError(f"nesting must name each of {_flow(_NESTING)}, slowest first.")
        options.set_frozen(self, nesting=tuple(nesting))
        if self.statistics is not None:
            options.sequence(self.statistics, "statistics", "[w, gamma_t]")

    @classmethod
    def from_options(cls, block: Any) -> Self:
        """Read the block. ``{}`` is the usual order, and Cobaya turns it into None."""
        block = {} if block is None else block
        given = options.mapping(block, "order", "{pairs: by_column}")
        options.check_keys(given, "key of order", (), [*vars(cls()), "file"])
        return cls(**given)

    def __str__(self) -> str:
        return f"order: {_flow(options.changed(self))}"

    @classmethod
    def usual(cls, field: BinnedField) -> Iterator[tuple[Self, Indices]]:
        """The orders that other codes use, the plainest first, with the rows of each."""
        names = tuple(dict.fromkeys(field.statistics.tolist()))
        which = (field.statistics[:, None] == np.array(names)).argmax(axis=1)
        pairs = ["by_row"]
        if "gamma_t" in names:
            pairs += ["lens_first", "source_first"]
        if field.n_tracers > 1:
            pairs += list(PAIR_ORDERS)[1:]
        ranks = {name: cls(pairs=name)._pair_ranks("", field) for name in pairs}
        nestings = _USUAL_NESTINGS if len(field.bins.blocks()) > 1 else [_NESTING]
        for nesting, way, pair, listed in product(
            nestings, ("rising", "falling"), pairs, permutations(names)
        ):
            keys = {
                "statistic": np.array([listed.index(name) for name in names])[which],
                "pair": ranks[pair],
                "separation": field.bin_edges[:, 0] * (1 if way == "rising" else -1),
            }
            statistics = None if listed == names else listed
            yield (
                cls(statistics=statistics, pairs=pair, nesting=nesting, separations=way),
                np.lexsort([keys[level] for level in nesting[::-1]]),
            )

    def entries(self, size: int, whole: BinnedField, in_use: BinnedField) -> Indices:
        """The entry of `whole` for each of so many rows, or -1 for an unused one.

        The rows are those before the cuts, or after them.
        """
        with naming("order"):
            names = self._names(whole, in_use)
            for one in whole, in_use:
                if len(rows := self._rows(names, one)) == size:
                    return np.where(rows < 0, -1, one.positions[rows])
            # One run of unused statistics can take up the rest, if that is whole blocks.
            unused = [i for i, n in enumerate(names) if _is_unused(n, whole)]
            if unused and np.ptp(unused) < len(unused) and self.nesting[0] == "statistic":
                before, after = names[: unused[0]], names[unused[-1] + 1 :]
                rest = size - len(self._rows([*before, *after], whole))
                if rest > 0 and not rest % len(np.unique(whole.bin_edges, axis=0)):
                    rows = self._rows([*before, rest, *after], whole)
                    return np.where(rows < 0, -1, whole.positions[rows])
            counts = dict.fromkeys(len(self._rows(names, one)) for one in (whole, in_use))
            raise InputError(
                f"it lists {', or after the cuts '.join(map(str, counts))} rows, but there "
                f"are {size}. Check the edges and the tracers. Count unused rows among the "
                f"`statistics`, as in [{whole.statistics[0]}, {{skip: 20}}]."
            )

    def _names(self, whole: BinnedField, in_use: BinnedField) -> list[str | int]:
        """The statistics as the field spells them, and a count for each ``skip``."""
        own = dict.fromkeys(whole.statistics.tolist())
        names: list[str | int] = []
        for item in own if self.statistics is None else self.statistics:
            if isinstance(item, Mapping):
                options.check_keys(item, "key among the statistics", ("skip",))
                names.append(options.whole(item["skip"], "skip", 1))
            elif re.fullmatch("xi_?0|monopole", str(item)):
                names.append("xi")
            else:
                names.append(statistic_named(str(item)) or str(item))
        if repeated := [name for name in own if names.count(name) > 1]:
            raise InputError(f"it lists {repeated[0]} twice; keep one.")
        if set(in_use.statistics.tolist()) - set(names):  # then an unknown name is a slip
            for name in names:
                if isinstance(name, str) and not statistic_named(name):
                    options.choice(name, [*own, "{skip: N}"], "statistic")
        if not own.keys() & names:
            raise InputError(f"it lists none of the field's {', '.join(own)}; add one.")
        return names

    def _rows(self, names: Sequence[str | int], field: BinnedField) -> Indices:
        """An unused statistic has as many rows as the field's one before or after it."""
        own = [name for name in names if name in field.statistics.tolist()]
        if not own:
            return np.empty(0, dtype=np.intp)
        parts, like = [], own[0]
        for rank, name in enumerate(names):
            if isinstance(name, int):
                if self.nesting[0] != "statistic":
                    raise InputError("with this nesting, name what is unused; do not skip.")
                parts.append(np.tile([-1, rank, 0, 0], (name, 1)))
            elif name in own or _is_unused(name, field):
                like = name if name in own else like
                ranks = self._pair_ranks(str(like), field)
                rows = np.flatnonzero((field.statistics == like) & (ranks >= 0))
                places = np.unique(field.bin_edges[:, 0], return_inverse=True)[1][rows]
                places *= 1 if self.separations == "rising" else -1
                used = rows if name == like else np.full(len(rows), -1)
                parts.append(np.c_[used, np.full(len(rows), rank), ranks[rows], places])
        table = np.vstack(parts)
        keys = [table[:, 1 + _NESTING.index(level)] for level in self.nesting]
        return np.asarray(table[np.lexsort(keys[::-1]), 0], dtype=np.intp)

    def _pair_ranks(self, statistic: str, field: BinnedField) -> Indices:
        """Where each entry's pair comes, or -1 if it is not listed."""
        given, (a, b) = self.pairs, field.pairs.T
        if isinstance(given, Mapping):
            known = ("xi_plus", "xi_minus", "gamma_t", "w")
            by_name = {statistic_named(str(k)) or k: v for k, v in given.items()}
            options.check_keys(by_name, "key of pairs", (), known)
            given = by_name.get(statistic, "by_row")
        if not isinstance(given, str):
            listed = options.sequence(given, "pairs", "[[1, 1], [1, 2]]")
            pairs = [tuple(checked_pair(pair, field)) for pair in listed]
            if len(ranks := {pair: i for i, pair in enumerate(pairs)}) < len(pairs):
                raise InputError("it lists a pair twice; keep one.")
            return np.array([ranks.get(pair, -1) for pair in zip(a, b, strict=True)])
        if options.choice(given, _PAIRS, "order of pairs") == "auto":
            return np.where(a == b, a, -1)
        if given in PAIR_ORDERS:
            keys = PAIR_ORDERS[given](a, b)
        else:
            spins = np.array([t.spin for t in getattr(field, "tracers", [Tracer()])])
            rise = spins[b - 1] - spins[a - 1]
            turned = rise < 0 if given == "lens_first" else rise > 0
            keys = np.where(turned, b, a), np.where(turned, a, b)
        return np.ravel_multi_index(keys, [field.n_tracers + 1] * len(keys))


def _is_unused(name: str | int, field: BinnedField) -> bool:
    return isinstance(name, str) and name not in field.all_bins.statistics


def _flow(value: Any) -> str:
    """YAML on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k}: {_flow(v)}" for k, v in value.items()) + "}"
    return value if isinstance(value, str) else f"[{', '.join(value)}]"


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A row for each value. What the file does not say is None.

    Attributes
    ----------
    values
        NaN for a cell that is empty.
    pairs
        Tracers, counted from 1: the file's own `tracers` if it has them, else the field's.
    ang
        The column ANG of a 2pt-FITS file, in whatever unit that has.
    nominal
        Whether the `separations` are the very centres of the bins, in log or not.
    place
        Names the file and the line of a row.
    unit, unit_is_assumed
        Of the angles; and whether it is only the format's custom.
    geometry
        What the separations are: `ANGLES`, `DISTANCES`, `FLAT`, or words for any other.
    chords
        Whether the `edges` were converted from chords of the sphere.
    measures
        The statistic that the file's estimator gives on the sky, if no row names one.
    spins_are_guessed
        Whether nothing but custom tells the sources of γ_t from the lenses.
    order
        That of rows without labels, if the user stated it.
    covariances
        By name. NaN stands for the rows that one does not hold.
    """

    source: str
    values: Array
    place: Callable[[int], str]
    statistics: np.ndarray | None = None
    pairs: Indices | None = None
    separations: Array | None = None
    ang: Array | None = None
    nominal: bool = False
    edges: Array | None = None
    unit: str | None = None
    unit_is_assumed: bool = False
    geometry: str | None = None
    chords: bool = False
    measures: str | None = None
    tracers: Sequence[FileTracer] = ()
    spins_are_guessed: bool = False
    order: Order | None = None
    covariances: Mapping[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def covariance(self) -> Array | None:
        """The file's only covariance, or that named COVMAT."""
        only = next(iter(self.covariances)) if len(self.covariances) == 1 else "COVMAT"
        return self.covariances.get(only)

    def in_unit(self, unit: str) -> Self:
        """The same rows, with their angles in this unit if the file gave one."""
        factor = UNITS[self.unit or unit] / UNITS[unit]
        return replace(
            self,
            separations=None if self.separations is None else self.separations * factor,
            edges=None if self.edges is None else self.edges * factor,
            unit=unit,
        )


def unit_named(word: str) -> str | None:
    """Our name for an angle's unit, such as ``degrees``, or None if it is none of ours."""
    found = re.fullmatch(r"(arcmin|arcsec|deg|rad)(ute|ond|ree|ian)?s?", word.lower())
    return found[1] if found else None
