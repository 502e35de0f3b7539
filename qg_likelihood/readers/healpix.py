"""HEALPix maps and masks from FITS and .npy files, always handed on in RING order."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import files, limits, options
from qg_likelihood._support.arrays import NPY_MARK, Array, as_floats
from qg_likelihood.errors import InputError, logger, naming
from qg_likelihood.fields.binned.mask import MOST_NSIDE, Mask, ducc
from qg_likelihood.fields.binned.sky_map import SkyMap
from qg_likelihood.readers.map_values import marks_in_map

ORDERINGS = ("ring", "nested")
#: Above this nside, a list of pixels is not made into a whole map.
LISTED_NSIDE = 1024
#: How the values of COORDSYS begin. A bare E is ecliptic, and a bare Q equatorial.
_FRAME_NAMES = {"G": "G", "C": "C", "Q": "C", "EQ": "C", "ICRS": "C", "FK5": "C", "E": "E"}
#: HEALPix's mark of a pixel without data.
_UNSEEN = -1.6375e30
#: A map is read in place, and so its file may have any size.
_NO_LIMIT = 2**62
# These match the name of a column.
_IS_PIXEL = r"(h|i|hp|hpx|heal)?_?pix(el)?_?(id|index|\d+)?"
_IS_MASK = r".*(mask|weight|frac|complete).*|w"
_IS_SHEAR = r"(.*_)?({}(_stokes|_polari[sz]ation)?|(gamma|shear|g|e)_?{})"


@dataclass(frozen=True)
class MapFile:
    """A file's `columns` by name, and their `units`.

    Attributes
    ----------
    listed
        The pixel of each row, in the file's `ordering`; or None for the whole sky.
    cards
        Those of its headers, in capitals.
    """

    path: Path
    nside: int
    columns: dict[str, np.ndarray]
    units: dict[str, str]
    listed: np.ndarray | None
    cards: dict[str, str]
    ordering: str = "ring"

    @property
    def frame(self) -> str | None:
        """A key of `FRAMES`, if the file says."""
        stated = self.cards.get("COORDSYS", "")
        return next((f for k, f in _FRAME_NAMES.items() if stated.startswith(k)), None)

    @property
    def convention(self) -> str | None:
        """That of Q and U, ``COSMO`` or ``IAU``, if the file says."""
        return self.cards.get("POLCCONV") or self.cards.get("POLCONV")

    def named(self, wanted: Sequence[Any]) -> list[str]:
        """The columns with these names or positions."""
        known = {str(number): name for number, name in enumerate(self.columns)}
        known |= {name.lower(): name for name in self.columns}
        for column in wanted:
            if str(column).lower() not in known:
                raise InputError(
                    f"{self.path} has no column {column}. Choose from "
                    f"{', '.join([*self.columns][:20])}, by name or by position from 0."
                )
        return [known[str(column).lower()] for column in wanted]

    def usual(self, kind: str, how_to_say: str) -> list[str]:
        """The columns that hold a ``mask``, a ``shear`` or any other map, by their names.

        Otherwise they are the first, or the last two of I, Q, U.
        """
        names = [*self.columns]

        def matching(form: str) -> list[str]:
            return [name for name in names if re.fullmatch(form, name, re.I)]

        masks = matching(_IS_MASK)
        maps = [name for name in names if name not in masks] or names
        if kind == "shear":
            pair = [matching(_IS_SHEAR.format(*each)) for each in ("q1", "u2")]
            if len(pair[0]) == len(pair[1]) == 1:
                return pair[0] + pair[1]
            # A weight is never negative, but for UNSEEN.
            signed = [
                n for n in maps if ((self.columns[n] < 0) & (self.columns[n] > -1e15)).any()
            ]
            maps = signed if len(signed) == 2 else maps
            stokes = len(maps) == 3 if maps[0] == "0" else maps[0].upper()[0] in "ITK"
            found = maps[1:3] if stokes and len(maps) > 2 else maps[:2]
        else:
            maps = masks or names if kind == "mask" else maps
            found = maps[:1]
        if len(found) < len(maps) and kind in ("shear", "mask"):
            logger.warning(
                f"{self.path} has the columns {', '.join(names)}. The {kind} is taken from "
                f"{' and '.join(found)}; choose with {how_to_say}."
            )
        return found

    def read(self, names: Sequence[str], missing: Sequence[str] = ()) -> SkyMap:
        """These columns, without the pixels that hold UNSEEN or another mark.

        `missing` lists further marks. With ``none`` among them, no others are sought.
        """
        values = np.array([as_floats(self.columns[n], f"{self.path}: {n}") for n in names])
        name = self.path.name
        if len(self.columns) > 1:
            name += f" column {' and '.join(names)}"
        pixels = np.arange(values.shape[1]) if self.listed is None else self.listed
        if self.ordering == "nested":
            pixels = ducc().healpix.Healpix_Base(self.nside, "NEST").nest2ring(pixels)
        if self.ordering == "nested" or self.listed is not None:
            pixels, values = pixels[order := pixels.argsort()], values[:, order]
        sky = SkyMap(name, self.nside, pixels, values, self.frame)
        marks = {_UNSEEN, self.cards.get("BAD_DATA") or _UNSEEN, *missing} - {"none"}
        for mark in set(map(float, marks)):  # which single precision may have rounded
            marked = np.isclose(sky.values, mark, rtol=1e-5, atol=0, equal_nan=True)
            sky = sky.only(~(marked.all(axis=0) if mark == 0 else marked.any(axis=0)))
        if "none" not in missing and (marked := marks_in_map(sky.values)).any():
            logger.warning(
                f"{name}: {marked.any(axis=0).sum()} pixel(s) hold a mark for no data, "
                f"such as {sky.values[marked][0]:.6g}, and are left out."
            )
            sky = sky.only(~marked.any(axis=0))
        return sky


def open_map(
    path: Path, ordering: str | None, how_to_say: str, nside: int | None = None
) -> MapFile:
    """Open a file. `ordering` and `nside` are for one that does not state its own.

    The ordering is RING by default, and `how_to_say` is the option that sets it to ORDER.
    """
    if ordering is not None:
        ordering = str(ordering).lower()
        ordering = "nested" if ordering == "nest" else ordering
        options.choice(ordering, ORDERINGS, "ordering")
    start = files.first_bytes(path, _NO_LIMIT)
    if not start.startswith((files.FITS_MARK, NPY_MARK)):
        raise InputError(f"{path} is neither FITS nor .npy. Give a HEALPix map as either.")
    columns, units, cards = _npy(path) if start.startswith(NPY_MARK) else _fits(path)
    with naming(path):
        listed = None
        explicit = cards.get("INDXSCHM") == "EXPLICIT" or cards.get("OBJECT") == "PARTIAL"
        indices = [n for n in columns if re.fullmatch(_IS_PIXEL, n, re.I)]
        if explicit or indices:
            listed = columns.pop((indices or [*columns])[0]).astype(np.intp)
            columns = columns or {"1": np.ones(len(listed))}  # a footprint's pixels alone
        size = len(next(iter(columns.values())))
        nside = _checked_nside(cards.get("NSIDE") or nside, size, listed)
        file = MapFile(path, nside, columns, units, listed, cards)
        stated = {"RING": "ring", "NEST": "nested"}.get(cards.get("ORDERING", "")[:4])
        if not stated and "NEST" in cards:
            stated = "nested" if cards["NEST"] in ("1", "TRUE") else "ring"
        if stated and ordering and stated != ordering:
            raise InputError(
                f"its header says that it is {stated.upper()}, not {ordering.upper()}. "
                f"Leave the ordering out, or correct the header."
            )
        used = stated or ordering or "ring"
        if used == "nested" and nside & (nside - 1):
            raise InputError(f"a NESTED map's nside is a power of 2, not {nside}.")
        if not (stated or ordering) and listed is not None and nside > LISTED_NSIDE:
            raise InputError(
                f"it does not state its ordering. Say which it is, as with "
                f"{how_to_say.replace('ORDER', 'nested')}."
            )
        if not stated and (likely := _likely_ordering(file)) not in (None, used):
            looks = f"looks {likely.upper()}: neighbours are far more alike in that order"
            if ordering is None:
                raise InputError(
                    f"it does not state its ordering, and it {looks}. Say which it is, as "
                    f"with {how_to_say.replace('ORDER', likely)}."
                )
            logger.warning(f"{path} is read as {used.upper()}, but it {looks}.")
    return replace(file, ordering=used)


def is_healpix(path: Path) -> bool:
    """Whether a FITS file's header says that it holds a HEALPix map."""
    start = files.first_bytes(path, _NO_LIMIT)
    return start.startswith(files.FITS_MARK) and b"PIXTYPE = 'HEAL" in start


_Content = tuple[dict[str, np.ndarray], dict[str, str], dict[str, str]]


def _npy(path: Path) -> _Content:
    try:
        array = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is cut short, packed, or holds no plain array ({error}). Save it "
            f"again with numpy.save."
        ) from None
    if array.dtype.names:
        return {name: array[name].ravel() for name in array.dtype.names}, {}, {}
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{path} has shape {array.shape}. Give a map, or one in each row.")
    rows = np.atleast_2d(array)
    rows = rows.T if len(rows) > rows.shape[1] else rows
    return {str(number): row for number, row in enumerate(rows)}, {}, {}


def _fits(path: Path) -> _Content:
    """The first table, with the cards of the primary header under its own."""
    with files.reading(path, "FITS"):
        from astropy.io import fits

        with fits.open(path) as file:
            if file[0].header.get("PIXTYPE") == "HEALSPARSE":
                raise InputError(
                    f"{path} is a HealSparse map. Convert it in Python: `import "
                    f"healsparse; healsparse.HealSparseMap.read({str(path)!r}).astype('f8')"
                    f".write('healpix.fits', format='healpix')`."
                )
            table = next((hdu for hdu in file if isinstance(hdu, fits.BinTableHDU)), None)
            if table is None:
                raise InputError(
                    f"{path} holds no table of HEALPix pixels, or is cut short. Write the "
                    f"map with healpy.write_map."
                )
            cards = [*file[0].header.items(), *table.header.items()]
            return (
                {name: table.data[name].ravel() for name in table.columns.names},
                {column.name: column.unit or "" for column in table.columns},
                {key: str(value).strip().upper() for key, value in cards},
            )


def _checked_nside(stated: Any, rows: int, listed: np.ndarray | None) -> int:
    nside = options.whole(stated, "NSIDE", 1) if stated else math.isqrt(rows // 12)
    limits.check(nside, MOST_NSIDE, "its nside", "Average it down with healpy.ud_grade.")
    size = 12 * nside**2
    if rows != size and (listed is None or not stated):
        raise InputError(
            f"it has {rows:,} pixels, but a HEALPix map has 12 nside²"
            f"{f', here {size:,}' if stated else ''}. Give the whole sky, with UNSEEN "
            f"where there are no data; or a FITS table with a column PIXEL, and NSIDE in "
            f"its header."
        )
    if listed is not None and (
        ((listed < 0) | (listed >= size)).any() or (np.diff(np.sort(listed)) == 0).any()
    ):
        raise InputError(f"it must list pixels from 0 to {size - 1:,}, each at most once.")
    return nside


def _likely_ordering(file: MapFile) -> str | None:
    """The ordering in which neighbours on the sky are clearly more alike, if there is one.

    The roughness of an ordering is the mean squared difference of rank between neighbours:
    1 for white noise, and 0 for a smooth map. The wrong one keeps up to half of a
    pixel's neighbours near it. So it must be twice as rough, or have lost a quarter of the
    correlation; and by five standard errors, so that noise alone never decides.
    """
    nside, values = file.nside, as_floats(next(iter(file.columns.values())), "it")
    if nside & (nside - 1) or (file.listed is not None and nside > LISTED_NSIDE):
        return None
    if file.listed is not None:
        values = np.bincount(file.listed, values, 12 * nside**2).astype(float)
    pixels = np.random.default_rng(0).choice(values.size, min(values.size, 2**16), False)
    ordered = np.sort(values[pixels])

    def rank(where: np.ndarray) -> Array:
        below, up_to = (ordered.searchsorted(values[where], s) for s in ("left", "right"))
        return (below + up_to) / 2

    own, roughness = rank(pixels), []
    if not own.var():
        return None
    for scheme in "RING", "NEST":
        around = ducc().healpix.Healpix_Base(nside, scheme).neighbors(pixels)
        around = np.where(around < 0, pixels[:, None], around)
        roughness.append(((rank(around) - own[:, None]) ** 2).mean(axis=1) / 2 / own.var())
    low, high = sorted(each.mean() for each in roughness)
    error = np.std(roughness[0] - roughness[1]) * math.sqrt(2 / len(pixels))  # pairs recur
    if high - low > max(5 * error, min(low, (1 - low) / 4)):
        return "nested" if roughness[1].mean() < roughness[0].mean() else "ring"
    return None


def with_maps_read(field: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A field's block, with the maps in place of the files that it or its tracers name."""
    field, tracers = _with_maps(field, folder), field.get("tracers")
    if isinstance(tracers, Mapping | list | tuple):
        field["tracers"] = [tracers] if isinstance(tracers, Mapping) else [*tracers]
        for number, block in enumerate(field["tracers"]):
            if isinstance(block, Mapping):
                with naming(f"tracer {number + 1}"):
                    field["tracers"][number] = _with_maps(block, folder)
    return field


def _with_maps(block: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    read = dict(block)
    if _names_a_file(block.get("mask")):
        read["mask"] = read_mask(block["mask"], folder)
    if _names_a_file(block.get("pixel_variance")):
        file, names = _opened(block["pixel_variance"], "pixel_variance", folder)
        read["pixel_variance"] = file.read(names or [*file.columns])
    listed = block.get("templates")
    if listed is not None and not isinstance(listed, np.ndarray):
        is_shear = block.get("spin") == 2 or block.get("kind") == "shear"
        read["templates"] = []
        for each in listed if isinstance(listed, list | tuple) else [listed]:
            if _names_a_file(each):
                file, names = _opened(each, "template", folder)
                read["templates"] += read_templates(file, names, is_shear)
            else:
                read["templates"].append(each)
    return read


def _names_a_file(value: Any) -> bool:
    """A block may instead be a bundle's record."""
    if isinstance(value, Mapping):
        return not {"runs", "values"} & value.keys()
    return files.names_a_file(value)


def _opened(source: Any, what: str, folder: Path | None) -> tuple[MapFile, list[str]]:
    """A path or ``{file, column, ordering, nside}``; and the columns, if it names any."""
    source = source if isinstance(source, Mapping) else {"file": source}
    options.check_keys(source, f"key of {what}", ("file",), ("ordering", "column", "nside"))
    path, wanted = files.find(source["file"], what, beside=folder), source.get("column", [])
    how_to_say = f"{{file: {path.name}, ordering: ORDER}}"
    file = open_map(path, source.get("ordering"), how_to_say, source.get("nside"))
    return file, file.named(wanted if isinstance(wanted, list) else [wanted])


def read_mask(source: Any, folder: Path | None = None) -> Mask:
    """The option ``mask``. A relative path starts from `folder`. UNSEEN has no weight."""
    file, names = _opened(source, "mask", folder)
    sky = file.read(names[:1] or file.usual("mask", "mask: {file: .., column: ..}"))
    with naming(file.path):
        return Mask.of_pixels(sky.nside, sky.pixels, sky.values[0], sky.frame)


def read_templates(file: MapFile, names: list[str], is_shear: bool) -> list[SkyMap]:
    """Each of these columns, or by default each of the file's; for shear, each pair."""
    if not is_shear:
        return [file.read([name]) for name in names or file.columns]
    if not names and len(file.columns) % 2:
        names = file.usual("shear", "{file: .., column: [.., ..]}")
    names = names or [*file.columns]
    pairs = [file.read(names[first : first + 2]) for first in range(0, len(names), 2)]
    for pair in pairs:
        pair.values[1:] *= -1 if file.convention == "IAU" else 1
    return pairs
