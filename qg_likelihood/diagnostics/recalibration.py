"""When a fit has moved so far from the bundle's fiducial that it needs a new bundle."""

import numpy as np

from qg_likelihood.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.transform import xi_to_y

# A little beyond this distance the quasi-Gaussian loses coverage on some fields.
# benchmarks/recalibration.py measures it, and docs/error_bars.md has the table.
MAX_DISTANCE = 0.3


def distances(xi: Array, bundle: Bundle) -> dict[str, float]:
    """How far one ξ is from the fiducial, in shape and in amplitude.

    The error bars of a form that holds the amplitude fixed are off by the exponential of
    the second. At the limit, that leaves its 95% interval holding 86%.
    """
    amplitude = abs(np.log(xi[0] / bundle.xi_mean[0]))
    return {"shape": float(shape_distance(xi, bundle)), "amplitude": float(amplitude)}


def shape_distance(xi: Array, bundle: Bundle) -> Array:
    """|y(ξ) - y(fiducial)|: the length of the shift in y that stands in for a new shape.

    It ignores the amplitude, which the quasi-Gaussian treats exactly. It is not divided
    by the scatter of y, because the damage depends on how far the shape has changed, and
    not on how precisely the change is measured.
    """
    shift = xi_to_y(xi) - xi_to_y(bundle.xi_mean[: xi.shape[-1]])
    return np.linalg.norm(shift, axis=-1)
