"""The files that surveys release: CosmoSIS's 2pt-FITS, and SACC through its package."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood._support.files import is_fits
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned.angular import UNITS
from qg_likelihood.fields.binned.bins import SPINS
from qg_likelihood.readers.surveys.rows import ANGLES, FileTracer, Rows, unit_named

_QUANTITIES = {
    ("G+R", "G+R"): "xi_plus",
    ("G-R", "G-R"): "xi_minus",
    ("GPR", "G+R"): "gamma_t",
    ("G+R", "GPR"): "gamma_t",
    ("GPR", "GPR"): "w",
}
_SACC_TYPES = {
    "xi_plus": r"(.*_)?xi_plus(_re)?",
    "xi_minus": r"(.*_)?xi_minus(_re)?",
    "gamma_t": r".*_xi_t|xi_0e|xi_e0",
    "w": r".*_xi|xi_00",
}


def read_two_point(tables: list[Any], hdus: Any, path: Path, unit: str | None) -> Rows:
    """The real-space statistics of an open file, in its order, with angles in arcmin.

    `tables` are those of its `hdus` with data. `unit` takes the place of the file's own.
    """
    _check_statistics(path, [(t.name, _QUANTITIES.get(_quantities(t))) for t in tables])
    tables = [table for table in tables if _quantities(table) in _QUANTITIES]
    sizes = [len(table.data) for table in tables]
    places = [(t.name, row + 1) for t in tables for row in range(len(t.data))]
    tracers, pairs = _numbered([pair for t in tables for pair in _pairs_of_table(t, hdus)])
    edges, ends = None, ("ANGLEMIN", "ANGLEMAX")
    if all(set(ends) <= set(table.columns.names) for table in tables):
        edges = np.column_stack([_angles(tables, end, path, unit) for end in ends])
    matrices = filter(_is_covariance, hdus)
    return Rows(
        source=str(path),
        values=np.concatenate([table.data["VALUE"] for table in tables], dtype=np.float64),
        place=lambda row: "{}, {}, row {}".format(path, *places[row]),
        statistics=np.repeat([_QUANTITIES[_quantities(table)] for table in tables], sizes),
        pairs=pairs,
        separations=_angles(tables, "ANG", path, unit),
        ang=np.concatenate([table.data["ANG"] for table in tables], dtype=np.float64),
        edges=edges,
        unit="arcmin",
        tracers=tracers,
        geometry=ANGLES,
        covariances={hdu.name.upper(): _covariance(hdu, tables) for hdu in matrices},
    )


def _check_statistics(path: Path, parts: Collection[tuple[str, str | None]]) -> None:
    """Warn of each of a file's parts that holds none of ours. One at least must."""
    for name in (name for name, statistic in parts if not statistic):
        logger.warning(f"{path}: leaving out {name}, which is not xi+-, gamma_t or w.")
    if not any(statistic for _, statistic in parts):
        raise InputError(f"{path} holds no xi+-, gamma_t or w. Give a file in real space.")


def _numbered(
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


def _quantities(table: Any) -> tuple[str, str]:
    return table.header["QUANT1"].strip(), table.header["QUANT2"].strip()


def _pairs_of_table(table: Any, hdus: Any) -> list[tuple[FileTracer, FileTracer]]:
    sides = []
    for side, quantity in enumerate(_quantities(table), 1):
        kernel = str(table.header[f"KERNEL_{side}"]).strip()
        spin = 0 if quantity == "GPR" else 2
        header = hdus[kernel].header if kernel in hdus else {}  # it need not be there
        bins = table.data[f"BIN{side}"].tolist()
        tracers = {n: _tracer(kernel, n, spin, header) for n in set(bins)}
        sides.append([tracers[number] for number in bins])
    return list(zip(*sides, strict=True))


def _tracer(kernel: str, number: int, spin: int, header: Any) -> FileTracer:
    keys = {"n_eff": f"NGAL_{number}"} | ({"sigma_e": f"SIG_E_{number}"} if spin else {})
    noise = tuple((name, header.get(key)) for name, key in keys.items())
    known = all(isinstance(value, int | float) and value > 0 for _, value in noise)
    name = f"{kernel.lower().removeprefix('nz_')}_{number}"
    return FileTracer(name, spin, noise if known else ())


def _angles(tables: list[Any], column: str, path: Path, stated: str | None) -> Array:
    parts = []
    for table in tables:
        written = str(table.columns[column].unit or table.columns["ANG"].unit).strip()
        if (unit := stated or unit_named(written)) is None:
            raise InputError(
                f"{path}: the unit of {column} in {table.name} is {written}. State it, as "
                f"in {{file: FILE, unit: arcmin}}, or set that column's TUNIT in the file."
            )
        in_arcmin = UNITS[unit] / UNITS["arcmin"]
        parts.append(table.data[column].astype(np.float64) * in_arcmin)
    return np.concatenate(parts)


def _is_covariance(hdu: Any) -> bool:
    """Not every release sets the card COVDATA."""
    marked = hdu.header.get("COVDATA") or "STRT_0" in hdu.header
    return bool(hdu.is_image and (marked or hdu.name.upper() == "COVMAT"))


def _covariance(hdu: Any, tables: list[Any]) -> Array:
    """The header says where each table starts in the matrix, in any order.

    The rows of a table that the matrix lacks, or holds with another size, are NaN.
    """
    header, matrix = hdu.header, np.array(hdu.data, dtype=np.float64)
    starts = {
        str(header[key]).strip().upper(): header[key.replace("NAME", "STRT")]
        for key in header
        if key.startswith("NAME_")
    }
    rows: list[int] = []
    for table in tables:
        start = starts.get(table.name.upper(), len(matrix))
        end = min((row for row in starts.values() if row > start), default=len(matrix))
        count = len(table.data)
        rows.extend(range(start, end) if end - start == count else [-1] * count)
    return np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(rows, rows)]


def read_sacc(path: Path, unit: str | None = None) -> Rows:
    """The real-space statistics of a SACC file, in its order. Custom has arcmin."""
    content = load_sacc(path)
    types = {name: _statistic(name) for name in content.get_data_types()}
    _check_statistics(path, types.items())
    kept = [row for row, point in enumerate(content.data) if types[point.data_type]]
    points = [content.data[row] for row in kept]
    statistics = [types[point.data_type] for point in points]
    named, guessed = _pairs_of_points(points, statistics, content.tracers)
    tracers, pairs = _numbered(named, list(map(str, content.tracers)))
    windows = [point.tags.get("window") for point in points]
    has_edges = all(hasattr(window, "min") for window in windows)
    covariance, covariances = content.covariance, {}
    if covariance is not None:
        covariances["COVMAT"] = np.array(covariance.dense, float)[np.ix_(kept, kept)]
    return Rows(
        source=str(path),
        values=np.array([point.value for point in points], dtype=np.float64),
        place=lambda row: f"{path}, data point {kept[row]}",
        statistics=np.array(statistics),
        pairs=pairs,
        separations=np.array([point.tags["theta"] for point in points], dtype=np.float64),
        edges=np.array([[w.min, w.max] for w in windows], float) if has_edges else None,
        unit=unit or "arcmin",
        unit_is_assumed=True,
        geometry=ANGLES,
        tracers=tracers,
        spins_are_guessed=guessed,
        covariances=covariances,
    )


def is_sacc(hdus: Any) -> bool:
    """Whether an open FITS file has this format."""
    return any("SACCTYPE" in hdu.header for hdu in hdus)


def load_sacc(path: Path) -> Any:
    """The content of a file in FITS or HDF5."""
    from sacc import Sacc

    return Sacc.load_fits(str(path)) if is_fits(path) else Sacc.load_hdf5(str(path))


def _statistic(data_type: str) -> str:
    found = (name for name, form in _SACC_TYPES.items() if re.fullmatch(form, data_type))
    return next(found, "")


def _pairs_of_points(
    points: list[Any], statistics: list[str], tracers: Mapping[str, Any]
) -> tuple[list[tuple[FileTracer, FileTracer]], bool]:
    """The tracers of each point, and whether it is a guess which are the sources of γ_t.

    Files name them in either order. The evidence, from the best down, is the other
    statistics of a tracer, its `quantity`, its name, and the order in the type's name.
    """
    sure = {str(n): _shear_or_not(getattr(t, "quantity", "")) for n, t in tracers.items()}
    seen: dict[int, set[str]] = {0: set(), 2: set()}
    for point, statistic in zip(points, statistics, strict=True):
        if statistic != "gamma_t":
            seen[SPINS[statistic][0]].update(map(str, point.tracers))
    sure |= {name: (name in seen[2]) - (name in seen[0]) for name in seen[0] | seen[2]}
    named = [tuple(map(str, point.tracers)) for point in points]
    mixed = {pair for pair, s in zip(named, statistics, strict=True) if s == "gamma_t"}
    for _ in tracers:  # the partner of a source is a lens, and the other way round
        for pair in mixed:
            for one, other in pair, pair[::-1]:
                is_both = one in seen[0] & seen[2]
                sure[one] = sure.get(one) or (0 if is_both else -sure.get(other, 0))
    hints = sum(_shear_or_not(first) - _shear_or_not(second) for first, second in mixed)
    pairs, guessed = [], False
    for (first, second), point, statistic in zip(named, points, statistics, strict=True):
        if statistic == "gamma_t":
            by_custom = 1 if re.search("_(shear|polarization)|_e0", point.data_type) else -1
            own = _shear_or_not(first) - _shear_or_not(second)
            guessed |= sure[first] == sure[second]
            if (sure[first] - sure[second] or own or hints or by_custom) < 0:
                first, second = second, first
        spins = SPINS[statistic]
        pairs.append((FileTracer(first, spins[0]), FileTracer(second, spins[1])))
    return pairs, guessed


def _shear_or_not(words: Any) -> int:
    """1 if a tracer's name or quantity is that of a source, -1 if of a lens, or else 0."""
    text = str(words).lower()
    source = re.search("shear|source|src|polarization", text)
    lens = re.search("lens(?!ing)|density|cluster|convergence|temperature", text)
    return bool(source) - bool(lens)
