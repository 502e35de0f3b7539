"""The option ``spectrum``, which may name a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array
from qg_likelihood._support.files import PathLike, find
from qg_likelihood.errors import InputError
from qg_likelihood.fields.spectra import Spectrum, find_spectrum
from qg_likelihood.fields.spectra.table import TableSpectrum
from qg_likelihood.readers.table import read_table


def read_spectrum(value: Any, python_path: PathLike | None = None) -> Spectrum:
    """A theory's spectrum: a name, or a block such as ``{model: table, file: cl.txt}``.

    The block may be given as YAML text.
    """
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = options.parse_yaml(value, "the option spectrum")
    if not isinstance(value, Mapping):
        return find_spectrum(value, python_path)
    of_table = ("file", "pivot") if value.get("model") == "table" else ()
    options.check_keys(
        value, "key of spectrum (its parameters go under params)", ("model",), of_table
    )
    return (
        take_table(dict(value)) if of_table else find_spectrum(value["model"], python_path)
    )


def take_table(block: dict[str, Any], folder: Path | None = None) -> TableSpectrum:
    """Take ``file`` and ``pivot`` out of a spectrum's block, and read that table."""
    file, pivot = block.pop("file", None), block.pop("pivot", None)
    return TableSpectrum(
        None if file is None else _checked_rows(file, folder),
        None if pivot is None else options.positive(pivot, "pivot"),
    )


def read_numbers(
    source: Any, name: str, folder: Path | None, *, gaps: bool = False
) -> Array:
    """A text or ``.npy`` file of finite numbers, or an array, without pandas' index.

    With `gaps`, a missing cell is NaN.
    """
    if isinstance(source, str | os.PathLike):
        source = find(source, f"{name} file", beside=folder)
    table = read_table(source, name)
    if table.values.ndim != 2:
        raise InputError(
            f"{table.source} has shape {table.values.shape}, not rows and columns."
        )
    return table.numbers(range(int(table.has_index()), table.values.shape[1]), gaps=gaps)


def _checked_rows(file: Any, folder: Path | None) -> Array:
    rows = read_numbers(file, "spectrum", folder)
    rows = rows[1:] if rows[0, 0] == 0 else rows  # no field takes the monopole
    if min(rows.shape) < 2 or (np.diff(rows[:, 0], prepend=0) <= 0).any():
        raise InputError(
            f"{file if isinstance(file, str) else 'the table'} must have two or more rows, "
            f"each with a wavenumber above the last, and then the power."
        )
    return rows
