"""The tilted form: the distribution at the fiducial, tilted until its mean is the theory.

With K(s) the cumulant function of ξ at the fiducial,

    K′(s) = ξ(θ),    log L = s·ξ_obs - K(s) + log p_fid(ξ_obs).

A subclass supplies K for one family of fields.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.forms.base import Form


class Tilt(NamedTuple):
    """s and K(s), in the coordinates of `TiltedForm.statistic`."""

    s: Array
    cumulant: float


class TiltedForm(Form):
    """A form that needs only the theory's ξ, and follows it without a simulation."""

    title = "tilted"
    draws_modes = True

    @abstractmethod
    def statistic(self, xi: Array) -> Array:
        """Each ξ on the last axis, in the coordinates that s is conjugate to."""

    @abstractmethod
    def tilt(self, xi: Array) -> Tilt | None:
        """The tilt whose mean is this ξ, or None if there is none."""

    @abstractmethod
    def log_fiducial(self, data: Array) -> float:
        """log p_fid of a measurement."""

    def given_data(self, data: Array) -> Callable[[Array], float]:
        constant, observed = self.log_fiducial(data), self.statistic(data)

        def loglike(xi: Array) -> float:
            found = self.tilt(xi)
            if found is None:
                return -math.inf
            return constant + float(found.s.dot(observed)) - found.cumulant

        return loglike

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        s, cumulants = self._tilts(theories)
        return lambda data: s @ self.statistic(data) - cumulants + self.log_fiducial(data)

    def given_trials(self, data: Array) -> Callable[[Array], Callable[[Indices], Array]]:
        observed = self.statistic(data)

        def given_theories(theories: Array) -> Callable[[Indices], Array]:
            s, cumulants = self._tilts(theories)
            return lambda trials: observed[trials] @ s.T - cumulants

        return given_theories

    def _tilts(self, theories: Array) -> tuple[Array, Array]:
        """s and K for each row. K is infinite where there is no tilt."""
        none = Tilt(np.zeros(len(self.kept)), math.inf)
        s, cumulants = zip(*(self.tilt(xi) or none for xi in theories), strict=True)
        return np.array(s), np.array(cumulants)
