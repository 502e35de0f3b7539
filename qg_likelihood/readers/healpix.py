"""HEALPix maps and masks from FITS and .npy files, always handed on in RING order."""

import logging
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, as_floats
from qg_likelihood._support.files import find, read_pieces
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields.binned.mask import MOST_NSIDE, Layer, Mask, ducc
from qg_likelihood.fields.binned.tracer import Tracer

logger = logging.getLogger("qg_likelihood")

#: Names or positions; or how many of the usual ones.
Columns = Sequence[str | int] | int

ORDERINGS = ("ring", "nested")
FRAMES = {"C": "equatorial", "G": "galactic", "E": "ecliptic"}
#: How the values of COORDSYS begin. A bare E is ecliptic, and a bare Q equatorial.
_FRAME_NAMES = {"G": "G", "C": "C", "Q": "C", "EQ": "C", "ICRS": "C", "FK5": "C", "E": "E"}
#: HEALPix's mark of a pixel without data.
_UNSEEN = -1.6375e30
_FITS, _NPY = b"SIMPLE  =", b"\x93NUMPY"
_LOWER_NSIDE = "Average it to a lower one with healpy.ud_grade."


@dataclass(frozen=True)
class SkyMap:
    """Some columns of a file, as rows of pixels in RING order.

    Attributes
    ----------
    values, seen
        A pixel that is UNSEEN in any row, or that a partial map lacks, is 0 and not seen.
    names, all_names
        Of the columns that were read, and of all that the file holds.
    frame
        A key of `FRAMES`, or None if the file does not say.
    convention
        The file's ``POLCCONV``: ``COSMO``, ``IAU`` or None.
    """

    values: Array
    seen: np.ndarray
    names: tuple[str, ...]
    all_names: tuple[str, ...]
    frame: str | None = None
    convention: str | None = None

    @property
    def nside(self) -> int:
        """HEALPix's resolution."""
        return math.isqrt(self.seen.size // 12)


def with_maps_read(field: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A field's block, with the maps in place of the files that it or its tracers name."""
    field = dict(field)
    if field.get("mask") is not None:
        field["mask"] = read_mask(field["mask"], folder)
    tracers = field.get("tracers")
    if isinstance(tracers, Mapping | list | tuple):
        field["tracers"] = []
        for number, block in enumerate(
            [tracers] if isinstance(tracers, Mapping) else tracers, 1
        ):
            with naming(f"tracer {number}"):
                is_block = isinstance(block, Mapping)
                field["tracers"].append(_tracer_read(block, folder) if is_block else block)
    return field


def _tracer_read(block: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    tracer = dict(block)
    if tracer.get("mask") is not None:
        tracer["mask"] = read_mask(tracer["mask"], folder)
    if _names_a_file(variance := tracer.get("pixel_variance")):
        tracer["pixel_variance"] = read_layers(variance, "pixel_variance", 1, folder)[0]
    components = 2 if tracer.get("spin") == 2 or tracer.get("kind") == "shear" else 1
    templates = tracer.get("templates")
    if isinstance(templates, list | tuple) or _names_a_file(templates):
        tracer["templates"] = []
        for each in templates if isinstance(templates, list | tuple) else [templates]:
            is_file = _names_a_file(each)
            tracer["templates"] += (
                read_layers(each, "template", components, folder) if is_file else [each]
            )
    return tracer


def _names_a_file(value: Any) -> bool:
    """PyYAML reads ``4e5`` as text."""
    if isinstance(value, Mapping):
        return "values" not in value
    return isinstance(value, str | os.PathLike) and bool(
        str(value).strip("0123456789+-.eE")
    )


def read_layers(source: Any, what: str, components: int, folder: Path) -> list[Layer]:
    """A path or ``{file, ordering, column}``. A list of columns may hold several maps."""
    source = source if isinstance(source, Mapping) else {"file": source}
    options.check_keys(source, f"key of {what}", ("file",), ("ordering", "column"))
    path, column = find(source["file"], what, beside=folder), source.get("column")
    columns = column if isinstance(column, list) else [column]
    sky = read_map(
        path,
        components if column is None else columns,
        source.get("ordering"),
        "{{file: .., ordering: {0}}}",
    )
    values = np.where(sky.seen, sky.values, np.nan)
    if components == 2 and sky.convention == "IAU":
        values[1::2] *= -1
    return [
        Layer(
            path.name if column is None else f"{sky.names[row]} of {path.name}",
            values[row : row + components],
            sky.frame,
        )
        for row in range(0, len(values), components)
    ]


def warn_of_redundant_templates(tracers: Sequence[Tracer]) -> None:
    """Name the templates that add nothing to the fit."""
    for number, tracer in enumerate(tracers, 1):
        if names := tracer.redundant_templates:
            logger.warning(
                "Leaving %s out of the fit to tracer %s: under the mask, `remove` and the "
                "earlier templates already account for that.",
                ", ".join(names),
                tracer.name or number,
            )


def read_mask(source: Any, folder: Path | None = None) -> Mask:
    """The option ``mask``: a path, ``{file, ordering, column}``, or weights in RING order.

    A relative path starts from `folder`. An UNSEEN pixel has no weight.
    """
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        source = {"file": source}
    if not isinstance(source, Mapping) or "runs" in source:
        return Mask.from_options(source)
    options.check_keys(source, "key of mask", ("file",), ("ordering", "column"))
    path, column = find(source["file"], "mask", beside=folder), source.get("column")
    sky = read_map(
        path,
        1 if column is None else [column],
        source.get("ordering"),
        "--mask-ordering {0}, or in YAML mask: {{file: .., ordering: {0}}}",
    )
    if column is None and len(sky.all_names) > 1:
        logger.warning(
            "%s has the columns %s. The first is the mask; choose another with "
            "--mask-column, or in YAML with mask: {file: .., column: ..}.",
            path,
            ", ".join(sky.all_names),
        )
    with naming(path):
        return Mask.of_weights(sky.values[0], sky.frame)


def read_map(
    path: Path,
    columns: Columns = 1,
    ordering: str | None = None,
    how_to_say: str = "--ordering {0}",
) -> SkyMap:
    """These `columns` of a file, each given by its name or its position.

    A number asks for at most so many: the first ones, or the Q and U of I, Q, U.

    `ordering` is for a file that does not state its own, and is RING by default.
    `how_to_say` is the option that sets it, for messages.
    """
    if ordering is not None:
        ordering = str(ordering).lower()
        ordering = "nested" if ordering == "nest" else ordering
        options.choice(ordering, ORDERINGS, "ordering")
    start = _start(path)
    if not start.startswith((_FITS, _NPY)):
        raise InputError(f"{path} is neither FITS nor .npy. Give a HEALPix map as either.")
    with naming(path):
        sky, stated = (_read_fits if start.startswith(_FITS) else _read_npy)(path, columns)
        if stated and ordering and stated != ordering:
            raise InputError(
                f"its header says that it is {stated.upper()}, not {ordering.upper()}. "
                f"Leave the ordering out, or correct the header."
            )
        used = stated or ordering or "ring"
        if used == "nested" and sky.nside & (sky.nside - 1):
            raise InputError(f"a NESTED map's nside is a power of 2, not {sky.nside}.")
        if not stated and (likely := _likely_ordering(sky.values[0])) not in (None, used):
            doubt = (
                f"it looks {likely.upper()}: neighbours are far more alike in that order"
            )
            if ordering is None:
                raise InputError(
                    f"it does not state its ordering, and {doubt}. Say which it is, as "
                    f"with {how_to_say.format(likely)}."
                )
            logger.warning("%s is read as %s, but %s.", path, used.upper(), doubt)
    if used == "ring":
        return sky
    order = (
        ducc().healpix.Healpix_Base(sky.nside, "RING").ring2nest(np.arange(sky.seen.size))
    )
    return replace(sky, values=sky.values[:, order], seen=sky.seen[order])


def is_healpix(path: Path) -> bool:
    """Whether a FITS file's header says that it holds a HEALPix map."""
    start = _start(path)
    return start.startswith(_FITS) and b"PIXTYPE = 'HEALPIX" in start


def _start(path: Path) -> bytes:
    return next(read_pieces(path, 2**62), b"")


def _read_npy(path: Path, columns: Columns) -> tuple[SkyMap, None]:
    try:
        array = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"it is cut short, packed, or holds no plain array ({error}). Save it again "
            f"with numpy.save."
        ) from None
    if array.dtype.names:
        by_name = {name: array[name] for name in array.dtype.names}
    elif array.ndim in (1, 2) and array.size:
        rows = np.atleast_2d(array)
        rows = rows.T if len(rows) > rows.shape[1] else rows
        _checked_nside(rows.shape[1])
        by_name = {str(number): row for number, row in enumerate(rows)}
    else:
        raise InputError(f"its shape is {array.shape}. Give one map, or one in each row.")
    names = _chosen(columns, list(by_name))
    _checked_nside(by_name[names[0]].size)
    values = np.array([as_floats(by_name[name], "it").ravel() for name in names])
    return _sky_map(values, names, list(by_name)), None


def _read_fits(path: Path, columns: Columns) -> tuple[SkyMap, str | None]:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            "reading it needs astropy. Install it with `pip install 'qg-likelihood[sky]'`."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            table = next((hdu for hdu in file if isinstance(hdu, fits.BinTableHDU)), None)
            if table is None:
                raise InputError(
                    "it holds no table of HEALPix pixels, or is cut short. Write the map "
                    "with healpy.write_map."
                )
            return _read_table(table, columns)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # astropy raises many kinds
        raise InputError(f"it is damaged or cut short ({error}). Copy it again.") from None


def _read_table(table: Any, columns: Columns) -> tuple[SkyMap, str | None]:
    def card(key: str) -> str:
        return str(table.header.get(key, "")).strip().upper()

    explicit = card("INDXSCHM") == "EXPLICIT" or card("OBJECT") == "PARTIAL"
    all_names = table.columns.names[explicit:]
    names = _chosen(columns, all_names)
    if explicit and not card("NSIDE"):
        raise InputError("it lists its pixels, but its header lacks NSIDE. Add that.")
    listed = table.header["NAXIS2"] * table.columns[names[0]].format.repeat
    size = 12 * options.whole(card("NSIDE"), "NSIDE", 1) ** 2 if card("NSIDE") else listed
    nside = _checked_nside(size)
    if listed > size or (listed < size and not explicit):
        raise InputError(
            f"it has {listed:,} pixels, but its NSIDE of {nside} means {size:,}. Write it "
            f"again with healpy.write_map."
        )
    pixels = table.data.field(0).ravel().astype(np.intp) if explicit else slice(None)
    if isinstance(pixels, np.ndarray) and (
        ((pixels < 0) | (pixels >= size)).any() or (np.diff(np.sort(pixels)) == 0).any()
    ):
        raise InputError(
            f"its first column must list pixels from 0 to {size - 1:,}, each at most once."
        )
    values = np.full((len(names), size), _UNSEEN)
    for row, name in zip(values, names, strict=True):
        row[pixels] = as_floats(table.data[name].ravel(), f"its column {name}")
    if isinstance(bad := table.header.get("BAD_DATA"), float | int):
        values[np.isclose(values, bad, rtol=1e-6, atol=0)] = _UNSEEN
    ordering = {"RING": "ring", "NEST": "nested"}.get(card("ORDERING")[:4])
    frame = next(
        (f for k, f in _FRAME_NAMES.items() if card("COORDSYS").startswith(k)), None
    )
    sky = _sky_map(values, names, all_names)
    return replace(sky, frame=frame, convention=card("POLCCONV") or None), ordering


def _sky_map(values: Array, names: list[str], all_names: list[str]) -> SkyMap:
    # The mark is rounded in single precision.
    unseen = ((values > _UNSEEN * 1.00001) & (values < _UNSEEN * 0.99999)).any(axis=0)
    values[:, unseen] = 0.0
    return SkyMap(values, np.asarray(~unseen), tuple(names), tuple(all_names))


def _checked_nside(size: int) -> int:
    nside = math.isqrt(size // 12)
    if not nside or size != 12 * nside**2:
        raise InputError(
            f"it has {size:,} pixels, but a HEALPix map has 12 nside². Give the whole sky, "
            f"with 0 or UNSEEN where there are no data."
        )
    limits.check(nside, MOST_NSIDE, "its nside", _LOWER_NSIDE)
    return nside


def _chosen(columns: Columns, names: list[str]) -> list[str]:
    if isinstance(columns, int):
        stokes = len(names) == 3 if names[0] == "0" else names[0].upper()[:1] in "IT"
        first = int(columns == 2 and len(names) > 2 and stokes)
        return names[first : first + columns]
    known = {str(number): name for number, name in enumerate(names)}
    known |= {name.lower(): name for name in names}
    for column in columns:
        if str(column).lower() not in known:
            raise InputError(
                f"it has no column {column}. Choose from {', '.join(names[:20])}, by name "
                f"or by position from 0."
            )
    return [known[str(column).lower()] for column in columns]


def _likely_ordering(values: Array) -> str | None:
    """The ordering in which neighbours on the sky are clearly more alike, if there is one.

    The roughness of an ordering is the mean squared difference of rank between neighbours:
    1 for white noise, and 0 for a smooth map. The wrong one keeps up to half of a
    pixel's neighbours near it. So it must be twice as rough, or have lost a quarter of the
    correlation; and by five standard errors, so that noise alone never decides.
    """
    nside = math.isqrt(values.size // 12)
    if nside & (nside - 1):
        return None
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
        return ORDERINGS[int(roughness[1].mean() < roughness[0].mean())]
    return None
