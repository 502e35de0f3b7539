"""A smooth fit to a sample of one variable, with a skewness and a tail weight.

The sinh-arcsinh distribution (Jones & Pewsey 2009, Biometrika 96, 761) makes

    z = sinh(tail · asinh((t - centre) / scale) - skew)

a unit normal. Its log-density falls as a power of t, so it is tame far beyond the sample.
"""

import math

import numpy as np

from qg_likelihood._support.arrays import Array


def logpdf(t: Array, coefficients: Array) -> Array:
    """The log-density, given the centre, the scale, the skew and the tail."""
    centre, scale, skew, tail = coefficients
    u = (t - centre) / scale
    z = np.sinh(tail * np.arcsinh(u) - skew)
    log_slope = 0.5 * (np.log1p(z**2) - np.log1p(u**2)) + math.log(tail / scale)
    return log_slope - 0.5 * (z**2 + math.log(2 * math.pi))


def fit(t: Array) -> Array:
    """The coefficients of greatest likelihood."""
    from scipy.optimize import minimize  # a chain never needs it

    mean, sigma = t.mean(), t.std()
    standard = (t - mean) / sigma
    # The bounds keep a small sample from making a tail much lighter than a gamma's.
    centre, scale, skew, tail = minimize(
        lambda coefficients: -logpdf(standard, coefficients).mean(),
        [0.0, 1.0, 0.0, 1.0],
        bounds=[(-5, 5), (0.02, 5), (-2, 2), (0.3, 1.2)],
    ).x
    return np.array([mean + sigma * centre, sigma * scale, skew, tail])
