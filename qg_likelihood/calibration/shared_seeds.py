"""Noticing a suite that uses the same seeds at every cosmology."""

import numpy as np
from scipy.spatial import KDTree

from qg_likelihood._support.arrays import Array

_MOST_ENTRIES, _MOST_ROWS = 12, 1000
#: Independent mocks give a ratio of 0.94 to 1.02. With shared seeds and six or more
#: lags, it is under 0.6.
_TWINS = 0.75


def share_their_seeds(residuals: Array) -> bool:
    """Whether the whitened residuals, one mock in each row, come in near twins.

    Their distance to the nearest other row is compared with that after shuffling each
    column, which keeps every distribution but breaks up the twins.
    """
    rng, given = np.random.default_rng(0), residuals[:, :_MOST_ENTRIES]
    asked = rng.permutation(len(given))[:_MOST_ROWS]
    own, shuffled = (
        np.median(KDTree(rows).query(rows[asked], 2)[0][:, 1])
        for rows in (given, rng.permuted(given, axis=0))
    )
    return bool(own < _TWINS * shuffled)
