"""The bounds on a correlation function, and the map ξ ↔ y that removes them.

This is sections 2.2 and 2.4 of Wilking & Schneider (2013), whose equations are cited by
number. Given the earlier lags, r_n = ξ_n / ξ_0 lies between r_lower and r_upper (9, 10), so

    x_n = (2 r_n - r_upper - r_lower) / (r_upper - r_lower),    y_n = atanh(x_n)    (16)

is unbounded. Half the width of the allowed interval is Π_(j<n) (1 - x_j²).

In every function the last axis is the lag, and leading axes are a batch.
"""

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support.arrays import Array, as_finite, as_floats
from qg_likelihood._support.threads import ordered_map
from qg_likelihood.errors import BoundsError, InputError
from qg_likelihood.maths.partial_correlation import block_size, x_of_columns, x_of_vector


def xi_to_y(xi: ArrayLike) -> Array:
    """Map ξ_0 .. ξ_(n-1) to the unbounded y_1 .. y_(n-1).

        y_n = atanh x_n,    x_n = (2 r_n - r_upper - r_lower) / (r_upper - r_lower).

    This is equation 16 of Wilking & Schneider (2013), with r_n = ξ_n / ξ_0.

    Parameters
    ----------
    xi
        ξ_0 .. ξ_(n-1) on the last axis. Leading axes are a batch.

    Returns
    -------
    ndarray
        y, with one entry fewer on the last axis.

    Raises
    ------
    BoundsError
        If a vector is not a correlation function. The first bad lag is named.
    """
    xi = as_xi(xi)
    if xi.ndim == 1 and (x := x_of_vector(xi)) is not None:
        return np.arctanh(x)
    y, inside = masked_y(xi)
    if not inside.all():
        index = np.argwhere(~inside)[0].tolist()
        as_finite(xi, "xi")
        raise bounds_error(xi[tuple(index)], f"xi{index or ''}")
    return y


def y_to_xi(y: ArrayLike, xi0: ArrayLike) -> Array:
    """Map y_1 .. y_(n-1) and ξ_0 back to ξ_0 .. ξ_(n-1), by Levinson's recursion.

        ξ_n = ξ_0 (r_upper + r_lower + (r_upper - r_lower) tanh y_n) / 2.

    This inverts equation 16 of Wilking & Schneider (2013).

    Parameters
    ----------
    y
        Any finite values, with the lag on the last axis.
    xi0
        The zero lag: one, or one for each vector.

    Returns
    -------
    ndarray
        ξ, with one more entry on the last axis.
    """
    y, xi0 = as_finite(y, "y"), as_finite(xi0, "xi0")
    if y.ndim == 0:
        raise InputError("y must have the lags on its last axis, but it is one number.")
    if (xi0 <= 0).any():
        raise InputError(f"xi0 is a variance and must be positive, not {xi0.min()}.")
    try:
        np.broadcast_shapes(y.shape[:-1], xi0.shape)
    except ValueError:
        raise InputError(
            f"y has shape {y.shape} and xi0 {xi0.shape}; give one xi0, or one per vector."
        ) from None
    x = np.tanh(np.moveaxis(y, -1, 0), order="C")
    r = np.ones((len(x) + 1, *x.shape[1:]))
    predictor = np.empty_like(x)
    half_width = np.ones(x.shape[1:])
    for n in range(len(x)):
        centre = np.einsum("i...,i...->...", predictor[:n], r[n:0:-1])
        r[n + 1] = centre + x[n] * half_width
        predictor[:n] -= x[n] * predictor[:n][::-1]
        predictor[n] = x[n]
        half_width *= (1 - x[n]) * (1 + x[n])
    return np.multiply(np.moveaxis(r, 0, -1), xi0[..., None], order="C")


def log_jacobian(xi: ArrayLike) -> Array:
    """log |det ∂(y_1 .. y_(n-1)) / ∂(ξ_1 .. ξ_(n-1))| at fixed ξ_0.

        log |J| = -Σ_n log(ξ_0 Π_(j<=n) (1 - x_j²)).

    This is the determinant of equation 21 of Wilking & Schneider (2013), with a factor
    1 / ξ_0 for each lag to go from r to ξ, and with x_j = tanh y_j.

    Parameters
    ----------
    xi
        ξ_0 .. ξ_(n-1) on the last axis. Leading axes are a batch.

    Returns
    -------
    ndarray
        One value for each vector.
    """
    xi = as_xi(xi)
    return log_jacobian_of_y(xi_to_y(xi), xi[..., 0])


def r_bounds(xi: ArrayLike) -> tuple[Array, Array]:
    """Return `r_lower` and `r_upper` for r_1 .. r_(n-1), given ξ_0 .. ξ_(n-1).

    Each interval depends on the earlier lags alone, so the last lag of `xi` may hold
    any value: append a zero to get the bounds on the next lag.

        r_upper - r_lower = 2 Π_(j<n) (1 - x_j²).

    These are the bounds of equation 10 of Wilking & Schneider (2013), within which the
    matrix ξ_|i-j| is positive definite.

    Parameters
    ----------
    xi
        ξ_0 .. ξ_(n-1) on the last axis. Leading axes are a batch.

    Returns
    -------
    r_lower, r_upper : ndarray
        The bounds on r_1 .. r_(n-1), on the last axis.
    """
    xi = as_finite(as_xi(xi), "xi").copy()
    xi_to_y(xi[..., : max(1, xi.shape[-1] - 1)])
    xi[..., 1:][..., -1:] = 0.0
    columns = xi.reshape(-1, xi.shape[-1]).T.copy()
    x = x_of_columns(columns).T.reshape(xi[..., 1:].shape)
    half_width = np.ones_like(x)
    half_width[..., 1:] = np.cumprod((1 - x[..., :-1]) * (1 + x[..., :-1]), axis=-1)
    centre = xi[..., 1:] / xi[..., :1] - x * half_width
    return centre - half_width, centre + half_width


def cauchy_schwarz_bounds(xi: ArrayLike) -> tuple[Array, Array]:
    """Like `qg_likelihood.r_bounds`, which they equal up to r_3 and contain after it.

    They follow from the Cauchy-Schwarz inequality. For n > 2, equation 13 of Wilking &
    Schneider (2013) gives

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


def log_jacobian_of_y(y: Array, xi0: Array | float) -> Array:
    """`log_jacobian` for a ξ whose y is known.

    The matrix is triangular, with diagonal 1 / (ξ_0 Π_{j<=n} (1 - x_j²)).
    """
    n = y.shape[-1]
    return 2 * _log_cosh(y) @ np.arange(n, 0, -1.0) - n * np.log(xi0)


def masked_y(xi: Array) -> tuple[Array, np.ndarray]:
    """Return y, and which vectors are inside their bounds. The others get y = 0."""
    rows = xi.reshape(-1, xi.shape[-1])
    y = np.empty((len(rows), xi.shape[-1] - 1))
    inside = np.isfinite(rows[:, 0]) & (rows[:, 0] > 0)
    size = block_size(xi.shape[-1])

    def fill(start: int) -> None:
        block = slice(start, start + size)
        x = x_of_columns(rows[block].T.copy())
        inside[block] &= (np.abs(x) < 1).all(axis=0)
        x[:, ~inside[block]] = 0.0
        y[block] = np.arctanh(x, out=x).T

    starts = range(0, len(rows), size)
    if len(starts) == 1:  # which does not repay starting threads
        fill(0)
    else:
        list(ordered_map(fill, starts))
    return y.reshape(xi[..., 1:].shape), inside.reshape(xi.shape[:-1])


def first_bad_lags(xi: Array) -> np.ndarray:
    """For each row that is outside its bounds, the lag at which it leaves them."""
    outside = xi[~masked_y(xi)[1]]
    good = np.vstack([outside[:, 0] > 0, np.abs(x_of_columns(outside.T.copy())) < 1])
    return np.argmin(good, axis=0)


def bounds_error(xi: Array, name: str) -> BoundsError:
    """Describe where one vector, known to be outside its bounds, first leaves them."""
    lag, lower, upper = 0, 0.0, np.inf
    if 0 < xi[0] < np.inf:
        x = np.abs(x_of_columns(xi[:, None].copy())[:, 0])
        # Rounding can put a vector on either side; the nearest miss is then at fault.
        lag = 1 + int(np.argmax(x) if (x < 1).all() else np.argmin(x < 1))
        # The other kernel may disagree within rounding, so stay with this one.
        x = x_of_columns(np.append(xi[:lag], 0.0)[:, None])[:, 0]
        half_width = xi[0] * np.prod((1 - x[:-1]) * (1 + x[:-1]))
        lower, upper = half_width * (-1 - x[-1]), half_width * (1 - x[-1])
    error = BoundsError(
        f"{name} is not a correlation function: at lag {lag} it is {xi[lag]:.9g}, "
        f"outside the allowed interval ({lower:.9g}, {upper:.9g})."
    )
    error.lag, error.interval = lag, (float(lower), float(upper))
    return error


def as_xi(values: ArrayLike) -> Array:
    """Return `values` as floats that have a lag axis."""
    xi = as_floats(values, "xi")
    if xi.ndim == 0 or xi.shape[-1] == 0:
        raise InputError(
            f"xi must have the lags on its last axis, zero lag first, but its shape is "
            f"{xi.shape}."
        )
    return xi


def masked_z(xi: Array) -> tuple[Array, np.ndarray]:
    """Like `masked_y`, for z = (y_1, .., y_(n-1), log v), with v = ξ_0 Π_j (1 - x_j²).

    v is the *innovation variance*: that of a point of the field, given the n - 1 points
    before it. It stands for the amplitude, because its scatter depends far less on the
    shape of the spectrum than that of ξ_0 does.
    """
    y, inside = masked_y(xi)
    log_xi0 = np.log(np.where(inside, xi[..., 0], 1.0))
    last = log_xi0 - 2 * _log_cosh(y).sum(axis=-1)
    return np.concatenate([y, last[..., None]], axis=-1), inside


def z_to_xi(z: Array) -> Array:
    """The inverse of `masked_z`."""
    y = z[..., :-1]
    return y_to_xi(y, np.exp((z[..., -1] + 2 * _log_cosh(y).sum(axis=-1)).clip(-700, 700)))


def first_of_z(z: Array, n_lags: int) -> Array:
    """The z of the first `n_lags` lags alone."""
    fewer = z[..., :n_lags].copy()
    fewer[..., -1] = z[..., -1] + 2 * _log_cosh(z[..., n_lags - 1 : -1]).sum(axis=-1)
    return fewer


def _log_cosh(y: Array) -> Array:
    return np.logaddexp(y, -y) - np.log(2)  # 1 - x² = 1 / cosh² y
