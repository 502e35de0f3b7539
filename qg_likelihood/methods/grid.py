"""A posterior on a grid of parameters (section 4)."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from qg_likelihood._support import options
from qg_likelihood._support.arrays import Array, as_finite, as_floats, is_increasing
from qg_likelihood.errors import InputError


class GridPosterior:
    """A posterior normalised by the trapezoid rule.

    Parameters
    ----------
    axes
        The increasing values of each parameter.
    log_posterior
        Its logarithm up to a constant, with one axis for each parameter, in that order.

    Attributes
    ----------
    axes : dict
    density : ndarray
    mean : dict
        One number for each parameter, as in the next two.
    std : dict
    maximum : dict
    correlation : ndarray
    """

    def __init__(self, axes: Mapping[str, ArrayLike], log_posterior: ArrayLike) -> None:
        self.axes = {name: as_finite(values, name) for name, values in axes.items()}
        for name, values in self.axes.items():
            if not is_increasing(values):
                raise InputError(f"the axis {name} must be two or more increasing values.")
        log_p = as_floats(log_posterior, "log_posterior")
        shape = tuple(map(len, self.axes.values()))
        if log_p.shape != shape or not np.isfinite(log_p.max()):
            raise InputError(
                f"log_posterior must have shape {shape}, no NaN, and a finite maximum."
            )
        cells = reduce(np.multiply.outer, map(_trapezoid_weights, self.axes.values()))
        self.density = np.exp(log_p - log_p.max())
        self.density /= np.sum(self.density * cells)
        self._mass = self.density * cells

        points = np.reshape(
            np.meshgrid(*self.axes.values(), indexing="ij"), (len(shape), -1)
        )
        cov = np.atleast_2d(np.cov(points, aweights=self._mass.ravel(), bias=True))
        std = np.sqrt(cov.diagonal())
        if not std.all():
            raise InputError("the posterior lies within one grid cell; use a finer grid.")
        self.mean, self.std, self.maximum = (
            dict(zip(self.axes, values.tolist(), strict=True))
            for values in (points @ self._mass.ravel(), std, points[:, np.argmax(log_p)])
        )
        self.correlation = cov / np.outer(std, std)

    def marginal(self, name: str) -> Array:
        """The density of one parameter along its axis.

        Parameters
        ----------
        name
            A key of `axes`.

        Returns
        -------
        ndarray
            The posterior, integrated over the other parameters.
        """
        keep = list(self.axes).index(options.choice(name, self.axes, "parameter"))
        mass = self._mass.sum(axis=tuple(i for i in range(len(self.axes)) if i != keep))
        return mass / _trapezoid_weights(self.axes[name])


def _trapezoid_weights(values: Array) -> Array:
    return np.convolve(np.diff(values), [0.5, 0.5])
