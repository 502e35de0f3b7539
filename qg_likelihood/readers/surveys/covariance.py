"""The option ``covariance``: a matrix, a survey's file, or mocks."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, Indices, as_finite
from qg_likelihood._support.files import find
from qg_likelihood.errors import InputError
from qg_likelihood.readers.spectrum import read_numbers
from qg_likelihood.readers.surveys.files import read_labelled
from qg_likelihood.readers.surveys.rows import Rows


@dataclass(frozen=True)
class Covariance:
    """A matrix or mocks, and their origin. `rows` label a matrix, if its file does."""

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


def read_covariance(value: Any, folder: Path) -> Covariance | None:
    """Read ``FILE``, ``{file: FILE, realisations: N}`` or ``{mocks: FILE}``."""
    if value is None:
        return None
    block = value if isinstance(value, Mapping) else {"file": value}
    if "mocks" in block:
        options.check_keys(block, "key beside mocks", ("mocks",))
        return _from_mocks(block["mocks"], folder)
    options.check_keys(block, "key of covariance", ("file",), ("realisations", "mocks"))
    source, count, rows = block["file"], block.get("realisations"), None
    name = _name(source, "the covariance")
    if isinstance(source, str | os.PathLike):
        rows = read_labelled(find(source, "covariance file", beside=folder))
    if rows is None:
        matrix = read_numbers(source, "covariance", folder)
    elif rows.covariance is None:
        raise InputError(f"{rows.source} holds no covariance. Give a file that does.")
    else:
        matrix = as_finite(rows.covariance, f"{name}: the covariance")
    count = None if count is None else options.whole(count, "realisations", 1)
    return Covariance(name, count, _nearly_symmetric(matrix, name), rows)


def _from_mocks(source: Any, folder: Path) -> Covariance:
    mocks = read_numbers(source, "mocks", folder, gaps=True)
    return Covariance(_name(source, "the mocks"), len(mocks), mocks=mocks)


def _name(source: Any, otherwise: str) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else otherwise


def _nearly_symmetric(matrix: Array, name: str) -> Array:
    """Published matrices are not always quite so: that of KiDS-1000 is off by 0.017 σσ."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has {matrix.shape[0]} rows and {matrix.shape[1]} columns, but a "
            f"covariance is square. If these are mocks, write covariance: {{mocks: FILE}}."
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
