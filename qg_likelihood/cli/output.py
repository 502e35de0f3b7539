"""What commands print and write: notes, JSON, and the summary of a bundle."""

import json
import logging
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.files import atomic_write
from qg_likelihood._support.options import format_yaml
from qg_likelihood.bundle import Bundle

_MOST_LINES = 24  # of the calibration input, which may list every pixel


@contextmanager
def showing_notes() -> Iterator[None]:
    """Print what the readers log, such as the lines that they skip."""
    logger, handler = logging.getLogger("qg_likelihood"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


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
