"""What commands print and write: notes, ξ, JSON, and the summary of a bundle."""

import gzip
import io
import json
import logging
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import atomic_write
from qg_likelihood._support.options import format_yaml
from qg_likelihood._support.text import one_line
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import logger
from qg_likelihood.fields.binned.bins import Bins

_MOST_LINES = 24  # of the calibration input, which may list every pixel


@contextmanager
def showing_notes() -> Iterator[None]:
    """Print what the readers log, such as the lines that they skip."""
    handler, level = logging.StreamHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def format_xi(
    path: Path,
    columns: Sequence[Array],
    comments: Sequence[str],
    names: Sequence[str] = ("separation", "xi"),
    formats: str | Sequence[str] = "%.17g",
) -> bytes:
    """Separation and ξ at full precision: as ``.npy`` or as text, as `path` is named."""
    table, file = np.column_stack(columns), io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(file, table)
        return file.getvalue()
    # Plain ASCII, so that numpy.loadtxt reads it in any locale.
    header = "\n".join([*map(one_line, comments), " ".join(names)])
    np.savetxt(file, table, formats, header=header.encode("ascii", "replace").decode())
    content = file.getvalue()
    return gzip.compress(content, mtime=0) if path.suffix == ".gz" else content


def by_statistic(bins: Bins, places: Array, xi: Array) -> tuple[Array, Array, list[str]]:
    """A row for each pair of tracers and place, and a column for each statistic.

    It gives the labels of the rows, the values, and the names of the columns.
    """
    labels = np.column_stack([bins.pairs, places])
    labels, rows = np.unique(labels, axis=0, return_inverse=True)
    names = list(dict.fromkeys(bins.statistics.tolist()))
    values = np.full((len(labels), len(names)), np.nan)
    values[rows.ravel(), [names.index(name) for name in bins.statistics]] = xi
    return labels, values, names


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON. NumPy values become plain ones."""
    text = json.dumps(content, indent=2, allow_nan=False, default=lambda v: v.tolist())
    with atomic_write(path, overwrite=True) as file:
        file.write(f"{text}\n".encode())


def describe(bundle: Bundle) -> str:
    """What the bundle holds, how it was made, and its Monte Carlo error."""
    parts = [
        f"made with    {bundle.made_with}, format {bundle.format_version}, "
        f"content {bundle.content_hash}",
        *bundle.summary(),
        "calibration input:",
        _calibration_input(bundle),
    ]
    return textwrap.indent("\n".join(parts), "  ")


def _without_arrays(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return f"({' x '.join(map(str, value.shape))} numbers)"
    if isinstance(value, dict):
        return {key: _without_arrays(item) for key, item in value.items()}
    return [*map(_without_arrays, value)] if isinstance(value, list) else value


def _calibration_input(bundle: Bundle) -> str:
    block = _without_arrays(bundle.recipe.to_options())
    # Writing a survey's pixels as YAML, only to count the lines, could take minutes.
    surely_long = len(str(block)) > 400 * _MOST_LINES
    if surely_long or format_yaml(block).count(b"\n") > _MOST_LINES:
        block["field"] = {
            key: f"({len(value)} entries)" if isinstance(value, list) else value
            for key, value in block["field"].items()
        }
    return textwrap.indent(format_yaml(block).decode().rstrip(), "  ")
