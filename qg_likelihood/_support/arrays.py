"""The array types used throughout, and the checks on arrays that come from users."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qg_likelihood.errors import InputError

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


def as_floats(values: ArrayLike, name: str) -> Array:
    """Return `values` as a float64 array, without a copy if it is one already."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; remove them or fill them in.")
    try:
        return np.asarray(values).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers.") from None


def as_finite(values: ArrayLike, name: str) -> Array:
    """Like `as_floats`, but refuse NaN and infinity, naming the first."""
    array = as_floats(values, name)
    finite = np.isfinite(array)
    if not finite.all():
        index = np.argwhere(~finite)[0].tolist()
        raise InputError(
            f"{name}{index or ''} is {array[tuple(index)]}; every value must be finite."
        )
    return array


def as_samples(values: ArrayLike, name: str) -> Array:
    """Like `as_finite`, for a table with one realisation in each row."""
    array = as_finite(values, name)
    if array.ndim != 2 or not len(array) > array.shape[1] > 0:
        raise InputError(
            f"{name} has shape {array.shape}; give one realisation per row, and more rows "
            f"than columns."
        )
    return array


def as_vectors(values: ArrayLike, size: int, name: str) -> Array:
    """Like `as_finite`, for vectors of a known size on the last axis."""
    array = as_finite(values, name)
    if array.shape[-1:] != (size,):
        raise InputError(f"{name} has shape {array.shape}; its last axis must be {size}.")
    return array


def is_increasing(values: Array) -> bool:
    """Whether `values` is one vector of two or more numbers, each above the last."""
    return values.ndim == 1 and len(values) > 1 and bool((np.diff(values) > 0).all())


def read_only(array: Array) -> Array:
    """Protect an array that is cached or shared from being changed in place."""
    array.flags.writeable = False
    return array


def in_row_blocks(function: Callable[[Array], Array], array: Array, *, rows: int) -> Array:
    """Apply `function` to the vectors on the last axis, so many rows at a time."""
    table, rows = array.reshape(-1, array.shape[-1]), max(1, rows)
    blocks = [function(table[i : i + rows]) for i in range(0, max(1, len(table)), rows)]
    return np.concatenate(blocks).reshape(*array.shape[:-1], blocks[0].shape[-1])
