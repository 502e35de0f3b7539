"""Distances between two binned distributions (section 3.2).

Both take the probability in each bin, in any number of dimensions: for a sample, its
histogram divided by its size.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from qg_likelihood._support.arrays import Array, as_finite
from qg_likelihood.errors import InputError


def integrated_difference(p: ArrayLike, q: ArrayLike) -> float:
    """Δ_int = Σ |p - q| over the bins.

    Parameters
    ----------
    p, q
        The probability in each bin, in any number of dimensions.

    Returns
    -------
    float
        From 0 to 2.
    """
    p, q = _probabilities(p, q)
    return float(np.abs(p - q).sum())


def kl_divergence(p: ArrayLike, q: ArrayLike) -> float:
    """D_KL = Σ p log(p / q) over the bins. It is inf if q is zero where p is not.

    Parameters
    ----------
    p, q
        The probability in each bin, in any number of dimensions.

    Returns
    -------
    float
        In nats.
    """
    return float(rel_entr(*_probabilities(p, q)).sum())


def _probabilities(p: ArrayLike, q: ArrayLike) -> tuple[Array, Array]:
    p, q = as_finite(p, "p"), as_finite(q, "q")
    if p.shape != q.shape:
        raise InputError(f"p and q have shapes {p.shape} and {q.shape}; use the same bins.")
    for name, values in ("p", p), ("q", q):
        if (values < 0).any() or values.sum() > 1.01:
            raise InputError(
                f"{name} must hold the probability in each bin: none negative, and at most "
                f"1 in all. Multiply a density by the size of the bins."
            )
    return p, q
