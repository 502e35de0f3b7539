"""A Gaussian whose covariance was estimated from a sample, and is therefore noisy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qg_likelihood._support.arrays import Array

CORRECTIONS = ("sellentin_heavens", "hartlap", "none")


class WhitenedDensity(NamedTuple):
    """The density of a whitened vector z: log p = `log_peak` - `penalty`(z·z).

    `from_normal` turns rows of unit normals into draws from it.
    """

    log_peak: float
    penalty: Callable[[Any], Any]
    from_normal: Callable[[Array, np.random.Generator], Array]


def whitened_density(
    size: int, dof: float = math.inf, correction: str = "none"
) -> WhitenedDensity:
    """The density of n = `size` numbers whose covariance has ν = `dof` degrees of freedom.

    N mocks give ν = N - 1. ``sellentin_heavens`` averages the Gaussian over the true
    covariance, which makes it a t distribution (Sellentin & Heavens 2016, MNRAS 456, L132):

        p = Γ(N/2) / (Γ((N - n)/2) (π ν)^(n/2)) × (1 + χ²/ν)^(-N/2).

    ``hartlap`` keeps the Gaussian, and removes the bias of the inverse covariance (Hartlap,
    Simon & Schneider 2007, A&A 464, 399). With ``none``, h is 1:

        p = (h / 2π)^(n/2) exp(-h χ² / 2),    h = (ν - n - 1) / ν.
    """
    if correction == "sellentin_heavens" and dof < math.inf:
        power, nu = (dof + 1) / 2, dof + 1 - size
        return WhitenedDensity(
            math.lgamma(power) - math.lgamma(nu / 2) - size / 2 * math.log(math.pi * dof),
            lambda chi2: power * np.log1p(chi2 / dof),
            lambda z, rng: z * np.sqrt(dof / rng.chisquare(nu, (len(z), 1))),
        )
    half = 0.5 * (1 - (size + 1) / dof if correction == "hartlap" else 1)
    return WhitenedDensity(
        size / 2 * math.log(half / math.pi),
        lambda chi2: half * chi2,
        lambda z, rng: z / math.sqrt(2 * half),
    )
