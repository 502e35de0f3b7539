"""How far a sample is from Gaussian, by its third and fourth moments (section 3.1)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from qg_likelihood._support.arrays import Array, as_finite, as_samples
from qg_likelihood.errors import InputError
from qg_likelihood.maths.gaussianity import mardia_of_whitened
from qg_likelihood.methods.normal import Normal


def skewness(samples: ArrayLike) -> Array:
    """m_3 / m_2^(3/2) of each column.

    Parameters
    ----------
    samples
        One realisation in each row.

    Returns
    -------
    ndarray
        One value for each column.
    """
    return stats.skew(_varying(samples))


def kurtosis(samples: ArrayLike) -> Array:
    """m_4 / m_2² - 3 of each column.

    Parameters
    ----------
    samples
        One realisation in each row.

    Returns
    -------
    ndarray
        One value for each column.
    """
    return stats.kurtosis(_varying(samples))


def mardia(samples: ArrayLike) -> tuple[float, float]:
    """Mardia's multivariate skewness and kurtosis, both zero for a Gaussian.

    With z the whitened rows, of d numbers each, they are <(z_i·z_j)³> over all pairs and
    <(z_i·z_i)²> - d (d + 2).

    Parameters
    ----------
    samples
        One realisation in each row.

    Returns
    -------
    skewness, kurtosis : float
    """
    samples = as_samples(samples, "samples")
    return mardia_of_whitened(Normal.fit(samples).whiten(samples))


def _varying(samples: ArrayLike) -> Array:
    samples = np.atleast_1d(as_finite(samples, "samples"))
    if len(samples) < 2 or (samples.std(axis=0) <= 1e-14 * np.abs(samples).max(0)).any():
        raise InputError("samples must have one realisation per row, and each column vary.")
    return samples
