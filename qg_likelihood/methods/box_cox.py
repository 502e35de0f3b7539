"""Box-Cox transformations that make ξ as Gaussian as they can (section 5.2)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import exprel

from qg_likelihood._support.arrays import Array, as_samples, as_vectors
from qg_likelihood.errors import InputError
from qg_likelihood.methods.normal import Normal


class BoxCox:
    """A Gaussian in ((ξ_i + a_i)^λ_i - 1) / λ_i, fitted by maximum likelihood.

    Parameters
    ----------
    xi
        The sample.
    joint
        Fit all lags together, or else each lag on its own.

    Attributes
    ----------
    powers : ndarray
        λ_i.
    shifts : ndarray
        a_i.

    Notes
    -----
    The best λ and a often run off to infinity together. So the fit is in terms of
    (exp(β g) - 1) / β with g = log(1 + κ z) / κ, where z is ξ standardised. This is the
    same family up to a linear map, with λ = β / κ, and it stays finite in that limit.
    The singularity ξ = -a is kept a quarter further from the mean than any realisation.
    """

    def __init__(self, xi: ArrayLike, *, joint: bool = False) -> None:
        xi = as_samples(xi, "xi")
        Normal.fit(xi)  # refuses columns that are constant or redundant
        self._mean, self._std = xi.mean(axis=0), xi.std(axis=0)
        z, d = (xi - self._mean) / self._std, xi.shape[1]
        largest_kappa = -0.8 / z.min(axis=0)
        start = np.concatenate([largest_kappa / 2] * 2)  # λ = 1 changes nothing
        fit = minimize(
            _cost,
            start,
            args=(z, joint),
            jac=True,
            method="L-BFGS-B",
            bounds=[(1e-3 * top, top) for top in largest_kappa] + [(-3, 3)] * d,
            options={"maxcor": 30, "ftol": 1e-10},
        )
        self._kappa, self._beta = np.split(fit.x, 2)
        self.powers = self._beta / self._kappa
        self.shifts = self._std / self._kappa - self._mean
        self._normal = Normal.fit(self.transform(xi))

    def transform(self, xi: ArrayLike) -> Array:
        """The transformed variables, each up to a linear map that standardises it.

        Parameters
        ----------
        xi
            Vectors on the last axis, at the lags of the sample.

        Returns
        -------
        ndarray
            The same shape as `xi`.
        """
        g, defined = self._log_term(xi)
        if not defined.all():
            raise InputError(f"xi must exceed {-self.shifts}, where the transform ends.")
        return g * exprel(self._beta * g)

    def logpdf(self, xi: ArrayLike) -> Array:
        """The log-density of each vector on the last axis; -inf where ξ <= -a.

        Parameters
        ----------
        xi
            Vectors on the last axis, at the lags of the sample.

        Returns
        -------
        ndarray
            One value for each vector.
        """
        g, defined = self._log_term(xi)
        log_slopes = (self._beta - self._kappa) * g - np.log(self._std)
        values = self._normal.logpdf(g * exprel(self._beta * g)) + log_slopes.sum(axis=-1)
        return np.where(defined, values, -np.inf)

    def _log_term(self, xi: ArrayLike) -> tuple[Array, np.ndarray]:
        z = (as_vectors(xi, len(self._mean), "xi") - self._mean) / self._std
        defined = self._kappa * z > -1
        g = np.log1p(self._kappa * z * defined) / self._kappa
        return g, defined.all(axis=-1)


def _cost(params: Array, z: Array, joint: bool) -> tuple[float, Array]:
    """Minus the log-likelihood per realisation, at its best Gaussian, and its gradient."""
    kappa, beta = np.split(params, 2)
    beta = np.where(np.abs(beta) < 1e-7, 1e-7, beta)
    g = np.log1p(kappa * z) / kappa
    growth = np.expm1(beta * g)
    t = growth / beta
    centred = t - t.mean(axis=0)
    cov = centred.T @ centred / len(z)
    if not joint:
        cov = np.diag(cov.diagonal())
    cost = np.linalg.slogdet(cov)[1] / 2 - (beta - kappa) @ g.mean(axis=0)

    pull = centred @ np.linalg.inv(cov)  # the gradient of the first term in t
    g_by_kappa = (z / (1 + kappa * z) - g) / kappa
    by_kappa = (pull * (1 + growth) - (beta - kappa)) * g_by_kappa + g
    by_beta = pull * (g * (1 + growth) - t) / beta - g
    return float(cost), np.concatenate([by_kappa.mean(axis=0), by_beta.mean(axis=0)])
