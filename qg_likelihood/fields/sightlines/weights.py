"""Weights for the pixels, from their noise and a fiducial spectrum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.sightlines.series import Series


def with_weights(series: Sequence[Series], signal: Array) -> list[Series]:
    """Give each pixel w = √S / (S + N), for its noise N and its sightline's `signal` S.

    A product of two pixels has a mean in proportion to S, and a variance in proportion to
    (S + N)². So this w² is the best weight for an amplitude, if pixels are independent.
    """
    varies = signal > 1e-9 * signal.max()  # one or two pixels are all trend
    signal = np.where(varies, signal, np.median(signal[varies]))
    weights = [
        np.sqrt(own) / (own + one.sigma**2) for one, own in zip(series, signal, strict=True)
    ]
    largest = max(w[one.good].max() for one, w in zip(series, weights, strict=True))
    return [
        replace(one, weights=_four_digits(w / largest))
        for one, w in zip(series, weights, strict=True)
    ]


def _four_digits(values: Array) -> Array:
    """So that a YAML file holds the very weights that were used. None is rounded to 0."""
    values = np.maximum(values, 1e-20)
    unit = 10 ** np.floor(np.log10(values) - 3)
    return np.rint(values / unit) * unit
