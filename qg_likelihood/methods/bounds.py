"""The looser bounds that follow from the Cauchy-Schwarz inequality (section 2.2)."""

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support.arrays import Array
from qg_likelihood.transform import as_xi, r_bounds


def cauchy_schwarz_bounds(xi: ArrayLike) -> tuple[Array, Array]:
    """Like `qg_likelihood.r_bounds`, which they equal up to r_3 and contain after it.

    For n > 2,

        r_lower = -1 + (r_1 + r_(n-1))² / (1 + r_(n-2)),
        r_upper = +1 - (r_1 - r_(n-1))² / (1 - r_(n-2)).

    Parameters
    ----------
    xi
        ξ_0 .. ξ_(n-1) on the last axis. Leading axes are a batch.

    Returns
    -------
    r_lower, r_upper : ndarray
        The bounds on r_1 .. r_(n-1), on the last axis.
    """
    xi = as_xi(xi)
    r_lower, r_upper = r_bounds(xi)
    r = xi / xi[..., :1]
    first, last, before = r[..., 1:2], r[..., 2:-1], r[..., 1:-2]
    r_lower[..., 2:] = -1 + np.square(first + last) / (1 + before)
    r_upper[..., 2:] = 1 - np.square(first - last) / (1 - before)
    return r_lower, r_upper
