"""The forms for a survey's bins. Each needs only the theory's ξ."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.bundle import Bundle, SurveyBundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.forms.base import Distance, Form, Settings
from qg_likelihood.forms.gaussian import GaussianForm
from qg_likelihood.forms.likely_spectrum import LikelySpectrum
from qg_likelihood.forms.tilted import Tilt, TiltedForm
from qg_likelihood.maths.band_tilt import solve_tilt
from qg_likelihood.maths.matched_bands import Tilted
from qg_likelihood.maths.noisy_covariance import whitened_density

#: The error bars may be this much too small, as the log of a factor, before a warning.
_MAX_SHORTFALL = 0.2


class SurveyGaussianForm(GaussianForm):
    """N(ξ_obs; ξ(θ), the survey's covariance), which is never singular."""

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        Form.__init__(self, bundle, field, settings)
        assert isinstance(bundle, SurveyBundle)
        factor = np.linalg.cholesky(bundle.covariance(field))
        density = whitened_density(
            field.size, bundle.sample_size - 1, settings.covariance_correction
        )
        self._whitener = scipy.linalg.solve_triangular(
            factor, np.eye(field.size), lower=True
        )
        self._peak = density.log_peak - float(np.log(factor.diagonal()).sum())
        self._penalty = density.penalty


class _SurveyForm(Form):
    """What the forms that tilt share: the modes, and the allowance for few mocks."""

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        assert isinstance(bundle, SurveyBundle)
        self._scatter = bundle.scatter(field).for_tilts
        self._fiducial = bundle.xi_mean[field.positions]
        self._likely = LikelySpectrum(bundle, field)
        self._density = whitened_density(
            field.size, bundle.sample_size - 1, settings.covariance_correction
        )

    @classmethod
    def forecast(cls) -> type[Form]:
        return cls  # with the fiducial ξ in the place of the data

    def distances(self, xi: Array) -> dict[str, Distance]:
        return {"shape": Distance(self._likely.shortfall(xi), _MAX_SHORTFALL)}

    def statistic(self, xi: Array) -> Array:
        """Each ξ on the last axis, less the fiducial, in units of the scatter there."""
        with np.errstate(all="ignore"):  # the solver refuses what overflows
            return (xi - self._fiducial) @ self._scatter.whitener.T

    def why_impossible(self, theory: Array) -> str:
        if not self.field.possible(theory):
            return super().why_impossible(theory)
        distance = np.abs(self.statistic(theory)).max()
        return (
            f"the theory's xi is {distance:.2g} sigma from the fiducial; check its units."
        )

    def _solve(self, xi: Array) -> Tilted | None:
        return solve_tilt(self._scatter, self.statistic(xi))

    def _normal_at(self, xi: Array) -> tuple[Tilted, Array, float] | None:
        """The tilt to ξ; and the factor of its covariance, with the log of the peak."""
        tilted = self._solve(xi)
        if tilted is None or (factor := self._scatter.factor(tilted.spectra)) is None:
            return None
        log_det = self._scatter.log_det_whitener - float(np.log(factor.diagonal()).sum())
        return tilted, factor, self._density.log_peak + log_det


class SurveyTiltedForm(_SurveyForm, TiltedForm):
    """The tilted form, for Wishart bands and a Gaussian that complete the covariance.

    The saddlepoint of the data gives log p_fid, and with it the deviance: twice the fall
    of log L from its greatest value. For a covariance from mocks, the deviance gets the
    correction that χ² has in a Gaussian.
    """

    def tilt(self, xi: Array) -> Tilt | None:
        tilted = self._solve(xi)
        return None if tilted is None else Tilt(tilted.s, tilted.cumulant)

    def log_fiducial(self, data: Array) -> float:
        peak, best = self._saddlepoint(data)
        return peak - best

    def given_data(self, data: Array) -> Callable[[Array], float]:
        (peak, best), observed = self._saddlepoint(data), self.statistic(data)

        def loglike(xi: Array) -> float:
            if (tilted := self._solve(xi)) is None:
                return -math.inf
            return peak - float(self._penalty(best + tilted.objective(observed)))

        return loglike

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        s, cumulants = self._tilts(theories)

        def loglike(data: Array) -> Array:
            peak, best = self._saddlepoint(data)
            return peak - self._penalty(best + cumulants - s @ self.statistic(data))

        return loglike

    def given_trials(self, data: Array) -> Callable[[Array], Callable[[Indices], Array]]:
        uncorrected = super().given_trials(data)
        if self.bundle.sample_size == math.inf:
            return uncorrected
        best = np.array([[self._saddlepoint(xi)[1]] for xi in data])

        def given_theories(theories: Array) -> Callable[[Indices], Array]:
            loglike = uncorrected(theories)
            return lambda trials: -self._penalty(best[trials] - loglike(trials))

        return given_theories

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        if (drawn := self._likely.draw(xi, count, rng)) is None:
            raise InputError(self.why_impossible(xi))
        return drawn

    def _penalty(self, half_deviance: Array | float) -> Array:
        return self._density.penalty(np.maximum(2 * half_deviance, 0.0))

    def _saddlepoint(self, data: Array) -> tuple[float, float]:
        """log L and s·z - K(s), for the theory that equals the data."""
        if (found := self._normal_at(data)) is None:
            distance = np.abs(self.statistic(data)).max()
            raise InputError(
                f"the data are {distance:.2g} sigma from the fiducial; check their units."
            )
        return found[2], -found[0].objective(self.statistic(data))


class SurveyGaussianAtThetaForm(_SurveyForm):
    """N(ξ_obs; ξ(θ), K″), with the covariance of the modes once they are tilted to ξ(θ)."""

    title = "Gaussian, covariance at θ"

    def given_data(self, data: Array) -> Callable[[Array], float]:
        return lambda xi: float(self._given_theory(xi)(data[None])[0])

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        loglikes = [self._given_theory(xi) for xi in theories]
        return lambda data: np.array([loglike(data[None])[0] for loglike in loglikes])

    def given_trials(self, data: Array) -> Callable[[Array], Callable[[Indices], Array]]:
        def given_theories(theories: Array) -> Callable[[Indices], Array]:
            loglikes = [self._given_theory(xi) for xi in theories]
            return lambda trials: np.transpose([one(data[trials]) for one in loglikes])

        return given_theories

    def batch_size(self) -> int:
        return max(1, 10_000_000 // self.field.size**2)

    def _given_theory(self, xi: Array) -> Callable[[Array], Array]:
        """From rows of measurements to their log-likelihoods."""
        if (found := self._normal_at(xi)) is None:
            return lambda data: np.full(len(data), -np.inf)
        _, factor, peak = found

        def loglike(data: Array) -> Array:
            residuals = self._scatter.whitener @ (data - xi).T
            z = scipy.linalg.solve_triangular(
                factor, residuals, lower=True, check_finite=False
            )
            return peak - self._density.penalty(np.einsum("ij,ij->j", z, z))

        return loglike
