"""What commands print and write: aligned text, notes and JSON."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qg_likelihood._support.files import atomic_write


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
