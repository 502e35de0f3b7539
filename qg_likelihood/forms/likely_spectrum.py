"""The spectrum that a survey's ξ suggests, as a second opinion on the tilt.

Power below the smallest bin hardly shows in ξ, but adds to its scatter. A tilt cannot
follow that power. A smooth rescaling of the fiducial spectrum, fitted to ξ, can.
"""

import math

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle import SurveyBundle
from qg_likelihood.fields import Field
from qg_likelihood.maths.band_tilt import FARTHEST, solve_tilt

#: The most that log A and n may be, either way.
_BOUNDS = np.array([12.0, 2.0])
#: In σ: what n = 1 costs the fit, where ξ leaves it free; and a finite difference.
_SLOPE_COST, _NUDGE = 1e-2, 1e-2


class LikelySpectrum:
    """The fiducial spectrum times A kⁿ, with the A and n that come closest to a ξ."""

    def __init__(self, bundle: SurveyBundle, field: Field) -> None:
        self._field, self._scatter = field.spectral(), bundle.scatter(field)
        self._powers, self._fiducial = bundle.mode_powers, bundle.xi_mean[field.positions]
        log_k = np.log(self._field.wavenumbers)
        self._shapes = np.array([np.ones(len(log_k)), log_k - np.median(log_k)])

    def shortfall(self, xi: Array) -> float:
        """How much too small a tilt makes the errors of A and n, at the spectrum near ξ.

        It is the log of a factor in σ, for their worst combination. The tilt is made to
        that spectrum's own ξ, so what the rescaling cannot describe does not count.
        """
        if (powers := self._fit(xi)) is None:
            return math.inf
        model, target = self._scatter.for_tilts, self._whitened(powers)
        responses = scipy.linalg.orth(self._responses(powers), rcond=1e-6).T
        if not len(responses):  # the fiducial has no signal
            return 0.0
        found = [solve_tilt(model, z) for z in (target, *(target + _NUDGE * responses))]
        tilts = [tilt for tilt in found if tilt is not None]
        if len(tilts) < len(found):
            return math.inf
        scores = np.array([tilt.s - tilts[0].s for tilt in tilts[1:]])
        assumed = model.with_spectra(tilts[0].spectra).covariance_along(scores)
        true = self._scatter.at_powers(powers).covariance_along(scores)
        return math.log(scipy.linalg.eigvalsh(true, assumed).max(initial=1)) / 2

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array | None:
        """Measurements of that spectrum's modes, tilted the rest of the way to ξ."""
        if (powers := self._fit(xi)) is None:
            return None
        model = self._scatter.at_powers(powers)
        tilted = solve_tilt(model, model.whitener @ (xi - self._field.expected_xi(powers)))
        return None if tilted is None else xi + model.draw_at(tilted.spectra, count, rng)

    def _fit(self, xi: Array) -> Array | None:
        """The powers, unless ξ is so far away that no tilt is sought either."""
        with np.errstate(all="ignore"):
            target = self._scatter.whitener @ (xi - self._fiducial)
        if not np.abs(target).max() < FARTHEST:
            return None

        def residuals(point: Array) -> Array:
            return np.append(
                self._whitened(self._at(point)) - target, _SLOPE_COST * point[1]
            )

        def jacobian(point: Array) -> Array:
            return np.vstack([self._responses(self._at(point)), [0.0, _SLOPE_COST]])

        best = least_squares(
            residuals, np.zeros(2), jacobian, (-_BOUNDS, _BOUNDS), xtol=1e-3
        )
        return self._at(best.x)

    def _at(self, point: Array) -> Array:
        return self._powers * np.exp(point @ self._shapes)

    def _whitened(self, powers: Array) -> Array:
        return self._scatter.whitener @ (self._field.expected_xi(powers) - self._fiducial)

    def _responses(self, powers: Array) -> Array:
        """The whitened change of ξ with log A and with n, as two columns."""
        return self._scatter.whitener @ self._field.expected_xi(powers * self._shapes).T
