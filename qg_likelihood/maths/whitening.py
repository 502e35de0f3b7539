"""Whitening a covariance that may be singular or nearly so."""

import numpy as np
from numpy.typing import NDArray

from qg_likelihood._support.arrays import Array


def square_root(root: Array) -> Array:
    """A square, upper triangular R with Rᵀ R = rootᵀ root."""
    r = np.asarray(np.linalg.qr(root, mode="r"))
    return np.pad(r, [(0, r.shape[1] - len(r)), (0, 0)])


def sample_root(samples: Array) -> Array:
    """`square_root` for the unbiased covariance of a sample's rows."""
    return square_root(samples - samples.mean(axis=0)) / np.sqrt(len(samples) - 1)


def whitener(root: Array) -> tuple[NDArray[np.intp], Array]:
    """For C = rootᵀ root, find the columns that earlier ones do not determine.

    Returns those columns, and a matrix W with W C Wᵀ = 1. W has a row for each of them
    and zeros in the other columns. Working on the root keeps the digits that forming C
    would lose, half of them for a steep spectrum.
    """
    sigma = np.linalg.norm(root, axis=0)
    sigma[sigma == 0] = 1.0
    root = square_root(root / sigma)
    kept: list[int] = []
    rows, basis = np.empty((0, root.shape[1])), np.empty((0, len(root)))
    for column, row in enumerate(np.eye(root.shape[1])):
        new = root[:, column]  # becomes the part that the earlier columns cannot predict
        for _ in range(2):  # Gram-Schmidt needs the second pass to stay orthogonal
            overlap = basis @ new
            new, row = new - overlap @ basis, row - overlap @ rows
        size = np.linalg.norm(new)
        if size > 1e-14 * np.linalg.norm(row):  # more than rounding
            kept.append(column)
            rows, basis = np.vstack([rows, row / size]), np.vstack([basis, new / size])
    return np.array(kept, dtype=np.intp), rows / sigma
