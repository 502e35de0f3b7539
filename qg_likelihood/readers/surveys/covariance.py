"""The option ``covariance``: a matrix, a survey's file, or mocks."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from qg_likelihood._support import limits, options
from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood._support.files import find
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned.bins import MOST_BINS
from qg_likelihood.readers.surveys.files import read_labelled, with_order
from qg_likelihood.readers.surveys.rows import Rows
from qg_likelihood.readers.table import Table, are_whole, read_numbers, read_table

#: A bundle records its covariance's name, which ends in one of these if it had labels.
REARRANGED, AS_STATED = " (rearranged)", " (in a stated order)"


@dataclass(frozen=True)
class Covariance:
    """A matrix or mocks, and their origin. `rows` are their labels or order, if known."""

    name: str
    realisations: int | None = None
    given: Array | None = None
    rows: Rows | None = None
    mocks: Array | None = None

    @property
    def size(self) -> int:
        """How many bins it is for."""
        return len(self.matrix) if self.mocks is None else self.mocks.shape[1]

    @property
    def matrix(self) -> Array:
        """The covariance."""
        if self.mocks is None:
            return np.asarray(self.given)
        if (gaps := np.isnan(self.mocks)).any():
            raise InputError(
                f"{self.name}: mock {1 + np.argwhere(gaps)[0, 0]} lacks a value for a bin "
                f"in use. Correct it, or leave that bin out with `cuts`."
            )
        return np.atleast_2d(np.cov(self.mocks.T))

    def only(self, kept: Indices) -> Self:
        """The same, for these bins. Any `rows` are still the file's."""
        if self.mocks is None:
            return replace(self, given=self.matrix[np.ix_(kept, kept)])
        return replace(self, mocks=self.mocks[:, kept])


def had_no_labels(name: str) -> bool:
    """Whether the covariance of this name was taken to be in the field's order."""
    labelled = re.search(r"\.(fits?|sacc|h5|hdf5?)\b", name, re.I)
    return not labelled and not name.endswith((REARRANGED, AS_STATED))


def read_covariance(value: Any, folder: Path) -> Covariance | None:
    """Read ``FILE``, or a block with the key ``file`` or ``mocks``."""
    if value is None:
        return None
    block = value if isinstance(value, Mapping) else {"file": value}
    if "mocks" in block:
        options.check_keys(block, "key beside mocks", ("mocks",), ("order", "unit"))
        mocks = read_numbers(block["mocks"], "mocks", folder, gaps=True)
        given = Covariance(_name(block["mocks"], "the mocks"), len(mocks), mocks=mocks)
    else:
        optional = "realisations", "order", "unit", "extension", "column", "mocks"
        options.check_keys(block, "key of covariance", ("file",), optional)
        given = _from_file(block, folder)
    if "order" not in block:
        return given
    if given.rows:
        raise InputError(f"{given.name} labels its own rows; leave `order` out.")
    name, values = given.name, np.zeros(given.size)
    rows = Rows(source=name, values=values, place=lambda row: f"{name}, row {row}")
    return replace(given, rows=with_order(rows, block["order"], block.get("unit"), folder))


def _from_file(block: Mapping[str, Any], folder: Path) -> Covariance:
    source, count, found = block["file"], block.get("realisations"), None
    name = _name(source, "the covariance")
    if isinstance(source, str | os.PathLike):
        source = find(source, "covariance file", beside=folder)
        found = read_labelled(source, block.get("unit"))
    if isinstance(found, Rows):
        matrix, rows = _chosen(found, block.get("extension")), found
    elif "extension" in block:
        raise InputError(f"{name} is no 2pt-FITS file; leave `extension` out.")
    else:
        table = found or read_table(source, "covariance")
        matrix, rows = _matrix(table, block.get("column")), None
    count = None if count is None else options.whole(count, "realisations", 1)
    return Covariance(name, count, _nearly_symmetric(matrix, name), rows)


def _chosen(rows: Rows, extension: Any) -> Array:
    """One of a labelled file's matrices."""
    if not (known := rows.covariances):
        remedy = "Give"
        if rows.nominal:
            remedy = "Have TreeCorr write it with write_cov=True, or give"
        raise InputError(f"{rows.source} holds no covariance. {remedy} a file that does.")
    if extension is not None:
        return known[options.choice(str(extension).upper(), known, "extension")]
    if rows.covariance is None:
        raise InputError(
            f"{rows.source} holds the covariances {', '.join(known)}. Choose one, as in "
            f"covariance: {{file: FILE, extension: {next(iter(known))}}}."
        )
    if len(known) > 1:
        logger.info(f"{rows.source}: taking COVMAT, of {', '.join(known)}.")
    return rows.covariance


def _matrix(table: Table, column: Any) -> Array:
    """A square table; all its rows in one column; or a list of i, j and the entry."""
    count, width = table.values.shape
    indices = table.values[:, _index_columns(table)[:width]]
    listed = width > 2 and are_whole(indices) and (np.diff(indices) == 0).sum() > 1
    is_list = listed and (count != width or indices[0, 1] != indices[1, 0])
    if is_list or column is not None:
        return _from_list(table, column)
    values = table.numbers(table.unindexed)
    if values.shape[1] == 1 and (side := round(count**0.5)) ** 2 == count:
        square = values.reshape(side, side)
        return square if np.allclose(square, square.T, 0.05, 0) else values
    return values


def _index_columns(table: Table) -> list[int]:
    named = [table.names.index(name) for name in "ij" if name in table.names]
    return named if len(named) == 2 else [0, 1]


def _from_list(table: Table, column: Any) -> Array:
    """Either triangle or both, counting from 0 or from 1. Several columns are summed."""
    both = _index_columns(table)
    rest = [c for c in range(table.width) if c not in both and not table.is_text(c)]
    if column is None and len(rest) != 1:
        raise InputError(
            f"{table.source} lists i and j with several more columns. Name the one that "
            f"holds the covariance, or several to sum, as in {{file: FILE, column: [2, 3]}}"
            f". It has {table.columns_text()}."
        )
    wanted = rest if column is None else np.atleast_1d(np.array(column, object))
    values = table.numbers([table.find(name, "column") for name in wanted]).sum(axis=1)
    if table.width < 3 or not are_whole(indices := table.numbers(both)):
        raise InputError(f"{table.source} does not start with i and j; leave `column` out.")
    limits.check(size := int(np.ptp(indices)) + 1, 2 * MOST_BINS, "the indices", "Cut it.")
    i, j = (indices - indices.min()).astype(np.intp).T
    matrix = np.full((size, size), np.nan)
    matrix[i, j] = values
    if (differs := matrix[i, j] != values).any():
        raise InputError(
            f"{table.place(int(differs.argmax()))}: this i and j come again with another "
            f"value. Give each entry once."
        )
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if (absent := np.isnan(matrix)).any():
        first = (np.argwhere(absent)[0] + int(indices.min())).tolist()
        if absent.diagonal().any():
            raise InputError(
                f"{table.source} lacks entries, such as {first}, and some variances. Check "
                f"that it is not cut short."
            )
        logger.warning(
            f"{table.source} lacks {absent.sum() // 2} entries, such as {first}. They are "
            f"taken to be zero."
        )
    return np.where(absent, 0.0, matrix)


def _name(source: Any, otherwise: str) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else otherwise


def _nearly_symmetric(matrix: Array, name: str) -> Array:
    """Published matrices are not always quite so: that of KiDS-1000 is off by 0.017 σσ."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has {matrix.shape[0]} rows and {matrix.shape[1]} columns, but a "
            f"covariance is square. If these are mocks, write covariance: {{mocks: FILE}}. "
            f"A list must have the columns i, j and the entry."
        )
    sigma = np.sqrt(np.abs(matrix.diagonal()))
    if (uneven := np.abs(matrix - matrix.T) > 0.05 * np.outer(sigma, sigma)).any():
        i, j = np.argwhere(uneven)[0]
        raise InputError(
            f"{name} is not symmetric: counting from 0, entry [{i}, {j}] is "
            f"{matrix[i, j]:g}, and [{j}, {i}] is {matrix[j, i]:g}. Give the whole matrix."
        )
    if np.tril(matrix, -1).any() != np.triu(matrix, 1).any():
        raise InputError(f"{name} has only one triangle filled. Give the whole matrix.")
    return matrix
