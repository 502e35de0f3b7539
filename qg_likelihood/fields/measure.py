"""From an array of pixels to ξ, by the estimator of the matching field."""

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_finite, as_floats
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import Field
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.pair_sums import MapEstimator
from qg_likelihood.fields.periodic import xi_of_boxes
from qg_likelihood.fields.sightlines.series import Series, xi_of_series


def measure_xi(
    values: ArrayLike,
    n_lags: int,
    *,
    periodic: bool = False,
    dims: int = 1,
    remove_mean: bool = True,
    remove_slope: bool = False,
    weights: ArrayLike | None = None,
) -> Array:
    """Estimate ξ_0 .. ξ_(n_lags-1) as the command ``measure`` does.

        ξ_m = Σ_i w_i g_i w_(i+m) g_(i+m) / Σ_i w_i²,

    where w is 0 for a masked pixel, and otherwise its weight or 1.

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
    remove_slope
        Subtract the straight line that fits it best. Not for a periodic field.
    weights
        One for each pixel, or an array that broadcasts to that. They weight the mean and
        the slope too. Not for a periodic field.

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
        if remove_slope or weights is not None:
            raise InputError("a periodic field has no weights or slope; leave them out.")
        return xi_of_boxes(values, n_lags, dims, remove_mean=remove_mean)
    rows = values.reshape(-1, values.shape[-1])
    if weights is None:
        series = [Series(row) for row in rows]
    else:
        own = _checked_weights(weights, values).reshape(rows.shape)
        masked = np.where(own > 0, rows, np.nan)
        series = [Series(g, weights=w) for g, w in zip(masked, own, strict=True)]
    return xi_of_series(series, n_lags, remove_mean=remove_mean, remove_slope=remove_slope)


def _checked_weights(weights: ArrayLike, values: Array) -> Array:
    """One for each pixel, the largest being 1. That of a masked pixel may be anything."""
    given = as_floats(weights, "weights")
    try:
        given = np.where(np.isnan(values), 0.0, np.broadcast_to(given, values.shape))
    except ValueError:
        raise InputError(
            f"weights has shape {given.shape}; give one for each pixel, {values.shape}."
        ) from None
    if (as_finite(given, "weights") < 0).any():
        raise InputError("a weight is negative; use 0 to leave a pixel out.")
    return given / (given.max() or 1)


def measure_maps(field: Field, maps: ArrayLike) -> Array:
    """Estimate ξ on HEALPix maps as the command ``measure`` does.

    Each tracer loses its ``remove`` and its templates, and is weighted by its own mask.

    Parameters
    ----------
    field
        An angular field with ``estimator: map``, such as ``bundle.field``.
    maps
        The pixels of the whole sky, in RING order, are on the last axis. Those outside a
        tracer's mask are not looked at. Unless the field is one scalar, the axis before
        holds the tracers in turn, with γ1 and γ2 for shear. Leading axes are a batch.
        A tracer of ``kind: counts`` is an overdensity, or the counts as whole numbers.

    Returns
    -------
    ndarray
        The field's entries are on the last axis.
    """
    if not isinstance(field, AngularField) or field.estimator != "map":
        raise InputError("measure_maps needs an angular field with `estimator: map`.")
    estimator = MapEstimator(field.observed, field.bins, field.radians)
    tracers = [t for t in field.observed for _ in range(t.n_components)]
    if isinstance(maps, np.ma.MaskedArray):  # as healpy.ma makes them
        maps = np.where(maps.mask, np.nan, maps.data)
    values = as_floats(maps, "maps").copy()
    size = 12 * estimator.nside**2
    shape = (len(tracers), size) if len(tracers) > 1 else (size,)
    if values.shape[-len(shape) :] != shape:
        raise InputError(
            f"maps has shape {values.shape}, but for this field it must end in {shape}."
        )
    batch, values = values.shape[: -len(shape)], values.reshape(-1, len(tracers), size)
    for row, tracer in enumerate(tracers):
        own, weights = values[:, row, tracer.mask.pixels], tracer.mask.kept_weights
        if len(bad := np.argwhere(~(np.abs(own) < 1e30))):  # UNSEEN is -1.6e30
            raise InputError(
                f"component {row} of maps is {own[*bad[0]]:g} in pixel "
                f"{tracer.mask.pixels[bad[0, 1]]}, which its mask keeps. Mask that pixel."
            )
        if tracer.kind == "counts":
            whole = ((own >= 0) & (own % 1 == 0)).all(axis=1) & own.any(axis=1)
            own[whole] /= np.outer(own[whole].sum(axis=1), weights / weights.sum())
            values[:, row, tracer.mask.pixels] = own - whole[:, None]
    xi = np.empty((len(values), field.size))
    for start in range(0, len(values), estimator.batch):
        some = slice(start, start + estimator.batch)
        xi[some] = estimator.measure(values[some][..., estimator.pixels])
    return xi.reshape(*batch, field.size)
