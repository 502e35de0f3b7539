"""From an array of pixels to ξ, by the estimator of the matching field."""

from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_floats
from qg_likelihood.errors import InputError
from qg_likelihood.fields.periodic.estimator import xi_of_boxes
from qg_likelihood.fields.sightlines.series import Series, xi_of_series


def measure_xi(
    values: ArrayLike,
    n_lags: int,
    *,
    periodic: bool = False,
    dims: int = 1,
    remove_mean: bool = True,
) -> Array:
    """Estimate ξ_0 .. ξ_(n_lags-1) as the command ``measure`` does.

        ξ_m = Σ_i g_i g_(i+m) / N,

    where masked pixels count as zero, and N is the number of good pixels at every lag.

    Parameters
    ----------
    values
        The pixels. NaN marks a masked one.
    n_lags
        How many lags to measure, the zero lag included.
    periodic
        Wrap round, and remove the Nyquist modes, which a periodic field does not have.
    dims
        How many of the last axes are the field. More than one implies `periodic`.
    remove_mean
        Subtract from each series its own mean.

    Returns
    -------
    ndarray
        One ξ, from all the fields on the leading axes.
    """
    values = as_floats(values, "the field")
    if not 1 <= options.whole(dims, "dims", 1) <= min(values.ndim, 3) or not values.size:
        raise InputError(
            f"an array of shape {values.shape} is no field of {dims} dimensions."
        )
    if periodic or dims > 1:
        return xi_of_boxes(values, n_lags, dims, remove_mean=remove_mean)
    series = [Series(row) for row in values.reshape(-1, values.shape[-1])]
    return xi_of_series(series, n_lags, remove_mean=remove_mean)
