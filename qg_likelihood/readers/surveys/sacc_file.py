"""The SACC files of LSST DESC, through the package ``sacc``."""

import logging
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.bins import SPINS
from qg_likelihood.readers.surveys.rows import FileTracer, Rows, numbered

logger = logging.getLogger("qg_likelihood")

_STATISTICS = {
    "xi_plus": r"(.*_)?xi_plus(_re)?",
    "xi_minus": r"(.*_)?xi_minus(_re)?",
    "gamma_t": r".*_xi_t|xi_0e|xi_e0",
    "w": r".*_xi|xi_00",
}


def read_sacc(path: Path) -> Rows:
    """The real-space statistics of a file, in its order. Its angles are in arcmin."""
    content = _load(path)
    types = {name: _statistic(name) for name in content.get_data_types()}
    for name in (name for name, statistic in types.items() if not statistic):
        logger.warning("%s: leaving out %s, which is not xi+-, gamma_t or w.", path, name)
    kept = [row for row, point in enumerate(content.data) if types[point.data_type]]
    if not kept:
        raise InputError(f"{path} holds no xi+-, gamma_t or w. Give a file in real space.")
    points = [content.data[row] for row in kept]
    statistics = [types[point.data_type] for point in points]
    tracers, pairs = numbered(_pairs(points, statistics), list(map(str, content.tracers)))
    windows = [point.tags.get("window") for point in points]
    has_edges = all(hasattr(window, "min") for window in windows)
    covariance = content.covariance
    return Rows(
        source=str(path),
        values=np.array([point.value for point in points], dtype=np.float64),
        place=lambda row: f"{path}, data point {kept[row]}",
        statistics=np.array(statistics),
        pairs=pairs,
        separations=np.array([point.tags["theta"] for point in points], dtype=np.float64),
        edges=np.array([[w.min, w.max] for w in windows], float) if has_edges else None,
        unit="arcmin",
        tracers=tracers,
        covariance=None
        if covariance is None
        else np.array(covariance.dense, float)[np.ix_(kept, kept)],
    )


def _load(path: Path) -> Any:
    try:
        from sacc import Sacc

        with warnings.catch_warnings(action="ignore"):  # of older versions of the format
            load = (
                Sacc.load_hdf5
                if ".hdf5" in path.suffixes
                else getattr(Sacc, "load", Sacc.load_fits)
            )
            return load(str(path))
    except ImportError as error:
        raise InputError(
            f"reading {path} needs {error.name}. Install it with "
            f"`pip install 'qg-likelihood[sacc]' h5py`."
        ) from None


def _statistic(data_type: str) -> str:
    found = (name for name, form in _STATISTICS.items() if re.fullmatch(form, data_type))
    return next(found, "")


def _pairs(points: list[Any], statistics: list[str]) -> list[tuple[FileTracer, FileTracer]]:
    """In γ_t the tracers come in either order, so the other statistics tell the spins."""
    seen: dict[int, set[str]] = {0: set(), 2: set()}
    for point, statistic in zip(points, statistics, strict=True):
        if statistic != "gamma_t":
            seen[SPINS[statistic][0]].update(point.tracers)
    pairs = []
    for point, statistic in zip(points, statistics, strict=True):
        first, second = map(str, point.tracers)
        if statistic == "gamma_t":
            votes = [(name in seen[2]) - (name in seen[0]) for name in (first, second)]
            named_first = re.search("_(shear|polarization)|_e0", point.data_type)
            if votes[0] < votes[1] or (votes[0] == votes[1] and not named_first):
                first, second = second, first
        spins = SPINS[statistic]
        pairs.append((FileTracer(first, spins[0]), FileTracer(second, spins[1])))
    return pairs
