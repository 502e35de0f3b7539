"""Reading, checking and writing a measured ξ."""

import io
import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood.arrays import Array, as_finite
from qg_likelihood.errors import BoundsError, InputError
from qg_likelihood.fields import Field
from qg_likelihood.files import PathLike, atomic_write, find, read_text
from qg_likelihood.transform import xi_to_y

logger = logging.getLogger("qg_likelihood")

_LAYOUT = "Give one lag per row, zero lag first: xi alone, or separation and xi."
_MISSING = {"na", "n/a", "nan", "inf", "infinity", "null", "none"}
_SPREADSHEET_GAP = re.compile(r'""|#(N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!)')
_STARTS_LIKE_A_NUMBER = re.compile(r"\W*(\d|$)")


@dataclass(frozen=True)
class Measurement:
    """A measured ξ, its separations if they were given, and where it came from."""

    xi: Array
    separations: Array | None
    source: str

    def on_field(self, field: Field) -> Array:
        """ξ at the field's lags, once it is clear that the field could have measured it."""
        n = field.n_lags
        if len(self.xi) < n:
            raise InputError(
                f"{self.source} holds {len(self.xi)} lags, but n_lags is {n}. Lower "
                f"n_lags, or leave it null."
            )
        if self.separations is not None:
            self._check_separations(self.separations[:n], field)
        try:
            xi_to_y(self.xi[:n])
        except BoundsError as error:
            fewer = f", or set n_lags: {error.lag}" if error.lag else ""
            error.args = (
                f"{self.source}: {error} Likely causes are rounding when the file was "
                f"written, a missing zero lag, an estimator that divides each lag by "
                f"its own pair count, or a spectrum too steep for float64. Write all 17 "
                f"digits and divide every lag by the same number{fewer}.",
            )
            raise
        return self.xi[:n].copy()

    def _check_separations(self, given: Array, field: Field) -> None:
        expected = field.separations
        step = field.with_lags(2).separations[1]
        tolerance = np.minimum(0.01 * step + 0.005 * expected, step / 2)  # three digits
        wrong = np.abs(given - expected) > tolerance
        if wrong.any():
            lag = int(np.argmax(wrong))
            raise InputError(
                f"{self.source}: lag {lag} has separation {given[lag]:g}, but in the "
                f"bundle's field it has {expected[lag]:g}. {_LAYOUT} If the file is right, "
                f"calibrate a bundle for its grid."
            )


def as_measurement(data: PathLike | ArrayLike) -> Measurement:
    """Read a text or ``.npy`` file, or take an array with the same layout."""
    source = "data"
    if isinstance(data, str | os.PathLike):
        path = find(data, "data file")
        source = str(path)
        data = _read_npy(path) if path.suffix.lower() == ".npy" else _read_table(path)
    table = as_finite(data, source)
    if table.size and table.ndim == 1:
        return Measurement(table, None, source)
    if table.size and table.ndim == 2 and table.shape[1] <= 2:
        separations = table[:, 0] if table.shape[1] == 2 else None
        return Measurement(table[:, -1], separations, source)
    raise InputError(f"{source} holds a table of shape {table.shape}. {_LAYOUT}")


def write_measurement(
    path: PathLike, field: Field, xi: Array, comments: Sequence[str], *, overwrite: bool
) -> None:
    """Write separation and ξ at full precision, as text or ``.npy``."""
    table = np.column_stack([field.separations, xi])
    with atomic_write(path, overwrite=overwrite) as file:
        if Path(path).suffix.lower() == ".npy":
            np.save(file, table)
        else:
            header = "\n".join([*comments, "separation xi"])
            np.savetxt(file, table, fmt="%.17g", header=header, encoding="utf-8")


def _read_npy(path: Path) -> Array:
    try:
        return np.lib.format.read_array(io.BytesIO(path.read_bytes()), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(
            f"{path} is not a .npy array of numbers ({error}). Write it with numpy.save."
        ) from None


def _read_table(path: Path) -> Array:
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).rstrip().splitlines(), start=1):
        # These are missing values in a single column, and not comments or blank lines.
        is_missing = _SPREADSHEET_GAP.fullmatch(line.strip())
        cells = [line.strip()] if is_missing else _cells(line.partition("#")[0])
        if not line.strip() and rows and len(rows[0]) == 1:
            logger.warning(
                "%s, line %d is blank. Check that no lag is missing.", path, number
            )
        if not cells:
            continue
        if not rows and not is_missing and _is_header(cells):
            logger.info("%s, line %d: skipping the header %r.", path, number, line.strip())
            continue
        values = [_number(cell) for cell in cells]
        for cell, value in zip(cells, values, strict=True):
            if not math.isfinite(value):
                raise InputError(
                    f"{path}, line {number}: {cell!r} is not a finite number. Correct it, "
                    f"or start the line with # if it is a comment."
                )
        if len(values) > 2 or (rows and len(values) != len(rows[0])):
            expected = len(rows[0]) if rows else "1 or 2"
            raise InputError(
                f"{path}, line {number}: {len(values)} columns where {expected} should be. "
                f"{_LAYOUT} Use a point, not a comma, for decimals."
            )
        rows.append(values)
    if not rows:
        raise InputError(f"{path} holds no numbers. {_LAYOUT}")
    if len(rows) > 3 and rows[0] == [len(rows) - 1]:
        raise InputError(
            f"{path} starts with {len(rows) - 1}, which looks like a count of its rows. "
            f"Remove it; or, if it is xi at zero lag, add a column of separations."
        )
    return np.array(rows)


def _cells(line: str) -> list[str]:
    """Split at semicolons, commas or white space, whichever the line has first."""
    delimiter = next((d for d in ";," if d in line), None)
    cells = [cell.strip().strip("\"'") for cell in line.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    if delimiter == ";":  # the locales that write semicolons write decimal commas
        return [cell.replace(",", ".") for cell in cells]
    return cells


def _number(cell: str) -> float:
    """The value of a cell, or NaN. Fortran's 1D-3 and a typographic minus are fine."""
    try:
        return float(cell.lower().replace("d", "e").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


def _is_header(cells: list[str]) -> bool:
    """Whether a line is words, as opposed to a row whose number is damaged or missing."""
    if cells[0].lower().lstrip("+-") in _MISSING or _STARTS_LIKE_A_NUMBER.match(cells[0]):
        return False
    return len(cells) > 2 or math.isnan(_number(cells[-1]))
