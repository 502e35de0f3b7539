"""Sightlines as an input describes them: one by one, or as the columns of a survey."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, as_finite, read_npz, read_only
from qg_likelihood.errors import InputError, naming

_PER_PIXEL = {"weights": 1.0, "noise": 0.0}
_PER_LINE = {"resolution": 0.0, "z": None, "count": 1.0, "scale": 1.0}


@dataclass(frozen=True, kw_only=True)
class Sightline:
    """`count` independent sightlines that are alike.

    Attributes
    ----------
    masked
        Pixels, counted from 0, and ranges such as ``"10-14"`` that include both ends.
    noise
        The standard deviation of the white noise: one for all pixels, or one for each.
    weights
        What the estimator multiplies the pixels by: one for all, or one for each. A
        weight of 0 masks a pixel.
    resolution
        The σ of the Gaussian that smooths the field, in the unit of 1/k.
    scale
        The field's unit of separation in the unit of 1/k, such as km/s per Å.
    """

    n_pixels: int
    masked: Sequence[int | str] = ()
    noise: float | Sequence[float] | Array = 0.0
    resolution: float = 0.0
    z: float | None = None
    count: int = 1
    weights: float | Sequence[float] | Array = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        n_pixels = options.whole(self.n_pixels, "n_pixels", 1)
        limits.check(n_pixels, limits.PIXELS, "n_pixels", "Rebin or split the sightline.")
        weights = _per_pixel(self.weights, n_pixels, "weights")
        good = _good_pixels(self.masked, n_pixels) & (np.asarray(weights) > 0)
        if not good.any():
            raise InputError("every pixel is masked; remove the sightline.")
        options.set_frozen(
            self,
            n_pixels=n_pixels,
            masked=mask_ranges(good),
            noise=_per_pixel(self.noise, n_pixels, "noise"),
            resolution=options.not_negative(self.resolution, "resolution"),
            z=None if self.z is None else options.not_negative(self.z, "z"),
            count=options.whole(self.count, "count", 1),
            weights=weights,
            scale=options.positive(self.scale, "scale"),
        )

    @cached_property
    def good(self) -> Array:
        """1 for a pixel that was measured, and 0 for a masked one."""
        return read_only(_good_pixels(self.masked, self.n_pixels).astype(np.float64))

    @cached_property
    def sigma(self) -> Array:
        """The noise in each pixel, or 0 where it is masked."""
        return read_only(self.good * np.asarray(self.noise))

    @cached_property
    def pixel_weights(self) -> Array:
        """The weight of each pixel, or 0 where it is masked."""
        return read_only(self.good * np.asarray(self.weights))

    def to_options(self) -> dict[str, Any]:
        """The entry under ``sightlines``, without what is at its default."""
        return options.changed(self)


def mask_ranges(good: NDArray[np.bool_]) -> tuple[int | str, ...]:
    """The option ``masked`` for these pixels."""
    edges = np.flatnonzero(np.diff(~good, prepend=False, append=False)).reshape(-1, 2)
    return tuple(a if b == a + 1 else f"{a}-{b - 1}" for a, b in edges.tolist())


def _good_pixels(masked: Any, n_pixels: int) -> NDArray[np.bool_]:
    good = np.ones(n_pixels, dtype=bool)
    for entry in options.sequence(masked, "masked", "[3, 10-14]"):
        found = re.fullmatch(r"(\d{1,9})(?: ?- ?(\d{1,9}))?", str(entry))
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last < n_pixels:
            raise InputError(
                f"masked has {entry!r}; give pixels from 0 to {n_pixels - 1}, or ranges "
                f"such as 10-14."
            )
        good[first : last + 1] = False
    return good


def _per_pixel(given: Any, n_pixels: int, name: str) -> float | tuple[float, ...]:
    if not isinstance(given, list | tuple | np.ndarray):
        return options.not_negative(given, name)
    if len(given) != n_pixels:
        raise InputError(
            f"{name} has {len(given)} values for {n_pixels} pixels; give one for each, "
            f"masked pixels too, or one number for all."
        )
    is_floats = isinstance(given, np.ndarray) and (given.dtype, given.ndim) == (float, 1)
    if is_floats and 0 <= np.min(given) <= np.max(given) < np.inf:
        return tuple(np.asarray(given).tolist())  # a survey has millions
    return tuple(options.not_negative(value, name) for value in given)


class SightlineTable(Sequence[Sightline]):
    """Sightlines in columns, which are named as the options of one.

    ``weights`` and ``noise`` hold the pixels of all sightlines, end to end, and a weight
    of 0 marks a masked one. The others have one entry for each sightline. Only
    ``n_pixels`` is required.
    """

    def __init__(self, columns: Mapping[str, Any]) -> None:
        options.check_keys(columns, "array", ["n_pixels"], [*_PER_PIXEL, *_PER_LINE])
        self.columns = {
            name: read_only(as_finite(columns[name], name).view())
            for name in ("n_pixels", *_PER_PIXEL, *_PER_LINE)
            if name in columns
        }
        self._check("n_pixels", self.columns["n_pixels"].size, "sightlines")
        if not len(self):
            raise InputError("n_pixels is empty; list at least one sightline.")
        lengths = self.columns["n_pixels"]
        limits.check(int(lengths.max()), limits.PIXELS, "n_pixels", "Rebin or split it.")
        limits.check(int(lengths.sum()), limits.VALUES, "the pixels", "Rebin them.")
        self._starts = np.append(0, lengths.cumsum()).astype(np.intp)
        for name in self.columns:
            if name in _PER_PIXEL:
                self._check(name, self._starts[-1], "pixels")
            else:
                self._check(name, len(self), "sightlines")
        largest = np.maximum.reduceat(self.column("weights"), self._starts[:-1])
        if not largest.all():
            raise InputError(
                f"every weight of sightline {np.argmin(largest)} is 0; remove it."
            )
        if not 1e-50 < largest.min() <= largest.max() < 1e50:
            raise InputError("the weights are too large or too small; bring them nearer 1.")

    def _check(self, name: str, size: int, what: str) -> None:
        values = self.columns[name]
        if values.shape != (size,):
            raise InputError(
                f"{name} has shape {values.shape}; give one number for each of the {size} "
                f"{what}."
            )
        if name in ("n_pixels", "count"):
            bad, wanted = (values < 1) | (values % 1 > 0), "a whole number from 1 up"
        elif name == "scale":
            bad, wanted = values <= 0, "positive"
        else:
            bad, wanted = values < 0, "0 or more"
        if bad.any():
            first = np.argmax(bad)
            raise InputError(f"{name}[{first}] is {values[first]:g}; it must be {wanted}.")

    @classmethod
    def of(cls, lines: Sequence[Sightline]) -> Self:
        """The columns of these sightlines, without those that are at their default."""
        if isinstance(lines, cls):
            return lines
        if len({line.z is None for line in lines}) > 1:
            raise InputError("only some sightlines have a z; give one to all or to none.")
        pixels = sum(line.n_pixels for line in lines)
        limits.check(pixels, limits.VALUES, "the pixels of all sightlines", "Rebin them.")
        columns = {
            "weights": np.concatenate([line.pixel_weights for line in lines]),
            "noise": np.concatenate([line.sigma for line in lines]),
            **{
                name: np.array([getattr(line, name) for line in lines], dtype=np.float64)
                for name in ("n_pixels", *_PER_LINE)
                if getattr(lines[0], name) is not None
            },
        }
        defaults = _PER_PIXEL | _PER_LINE
        return cls({k: v for k, v in columns.items() if (v != defaults.get(k)).any()})

    @classmethod
    def read(cls, path: Path) -> Self:
        """From a ``.npz`` file."""
        try:
            columns = read_npz(path)
        except InputError as error:
            raise InputError(
                f"{path} is not a .npz file of sightlines, or is damaged "
                f"({str(error).rstrip('.')}). Write it again with `measure --write-input`."
            ) from None
        with naming(path):
            return cls(columns)

    def to_bytes(self) -> bytes:
        """The content of that file, which is the same whenever it is written."""
        columns: Mapping[str, Any] = self.columns
        np.savez(packed := io.BytesIO(), **columns)
        return packed.getvalue()

    def column(self, name: str) -> Array:
        """One of the columns, or its default for each sightline or pixel."""
        if name in self.columns:
            return self.columns[name]
        size = self._starts[-1] if name in _PER_PIXEL else len(self)
        return np.broadcast_to(np.float64((_PER_PIXEL | _PER_LINE)[name]), size)

    def pixels(self, name: str, index: int) -> Array:
        """The ``weights`` or the ``noise`` of one sightline."""
        return self.column(name)[self._starts[index] : self._starts[index + 1]]

    @cached_property
    def is_weighted(self) -> bool:
        """Whether any weight is other than 0 or 1."""
        weights = self.column("weights")
        return bool(((weights != 0) & (weights != 1)).any())

    def __len__(self) -> int:
        return len(self.columns["n_pixels"])

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return tuple(self[i] for i in index)
        entry: dict[str, Any] = {
            name: self.pixels(name, index) if name in _PER_PIXEL else column[index]
            for name, column in self.columns.items()
        }
        return Sightline(**entry)


def read_sightlines(entries: Any) -> SightlineTable | tuple[Sightline, ...]:
    """The option ``sightlines``: a list of them, or the columns of a `SightlineTable`."""
    if isinstance(entries, SightlineTable):
        return entries
    if isinstance(entries, Mapping) and isinstance(entries.get("n_pixels"), np.ndarray):
        with naming("sightlines"):
            return SightlineTable(entries)
    example = "{n_pixels: 64, noise: 0.1}"
    lines = []
    for number, entry in enumerate(options.sequence(entries, "sightlines", f"[{example}]")):
        if not isinstance(entry, Sightline):
            with naming(f"sightlines[{number}]"):
                given = options.mapping(entry, "it", example)
                entry = options.build(Sightline, given, "option")
        lines.append(entry)
    if not lines:
        raise InputError(f"sightlines is empty; list at least one, such as {example}.")
    return tuple(lines)
