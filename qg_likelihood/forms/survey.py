"""The forms for a survey's bins that follow the theory's spectrum.

Each takes the distribution of ξ from the survey's modes at a spectrum C, about that
spectrum's own mean. If the theory gives only ξ, C is the smooth spectrum that comes closest
to it, and the distribution is then tilted, by exp(s·ξ), the rest of the way.
"""

import math

import numpy as np
from scipy.linalg.lapack import dtrtrs

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.bundle import Bundle, SurveyBundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.forms.base import BATCH_VALUES, Form, Settings, Table, powers_give
from qg_likelihood.maths.matching import Matched
from qg_likelihood.maths.noisy_covariance import whitened_density
from qg_likelihood.maths.quadratic_forms import Distribution
from qg_likelihood.maths.saddlepoint import Saddle, cholesky, find_saddle

#: Beyond so many σ from the fiducial, float64 cannot tell a tilt from the edge of K.
_FARTHEST = 1e7
#: A ξ within so many σ of a spectrum's own is that spectrum's.
_SAME = 1e-6
#: The weight of the first solution in the density. A model is this unlikely at 4.9σ.
_FIRST_SHARE = 1e-6


class SurveyForm(Form):
    """The saddlepoint density of a survey's bins.

        log L = K(ŝ) - ŝ·r - ½ log det K″(ŝ) - (n/2) log 2π,    where K′(ŝ) = r.

    r is ξ_obs - ξ(θ) in the n bins, mapped as `Scatter` says, and K(s) = log ⟨exp s·r⟩
    under the theory. 2 [ŝ·r - K(ŝ)] takes the place of a Gaussian's χ². For a covariance
    from mocks, it gets the correction that χ² would.

    The Gaussian part of K goes with the powers that this very sky has. A first solution
    finds those, and a second uses them. Far from the data the first can leave a band almost
    no power, and the second then has a wall. So the first keeps a tiny share of the
    density.
    """

    costly = True
    field: BinnedField

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        assert isinstance(bundle, SurveyBundle)
        self._scatter, self._smooth = bundle.scatter(field), bundle.smooth_spectrum(field)
        self._expected_xi = self.field.expected_xi
        self._fiducial = bundle.xi_mean[field.positions]
        self._sigma = np.sqrt(self._scatter.covariance.diagonal())
        density = whitened_density(
            field.size, bundle.sample_size - 1, settings.covariance_correction
        )
        self._peak, self._penalty = density.log_peak, density.penalty

    @classmethod
    def forecast(cls) -> type[Form]:
        return cls  # with the fiducial ξ in the place of the data

    def _table(self, data: Array) -> Table:
        if not (distance := self._sigmas(data)) < _FARTHEST:
            raise InputError(
                f"the data are {distance:.2g} sigma from the fiducial; check their units."
            )

        def log_l(theories: Array) -> Array:
            values = np.full((len(data), len(theories)), -np.inf)
            for column, theory in zip(values.T, theories, strict=True):
                if own := self._distribution(theory):
                    residuals = own.linear_map.apply(data - self.mean_xi(theory))
                    column[:] = (
                        self._log_density(own.modes, residuals) + own.linear_map.log_det
                    )
            return values

        return log_l

    def _log_density(self, distribution: Distribution, residuals: Array) -> Array:
        """For each row r of the residuals."""

        def log_l(saddle: Saddle | None) -> float:
            if saddle is None:
                return -math.inf
            return self._peak - self._penalty(2 * max(saddle.rate, 0)) - saddle.log_width

        values = np.full((2, len(residuals)), -np.inf)
        for own, r in zip(values.T, residuals, strict=True):
            if first := find_saddle(distribution, r, rough=True):
                second = find_saddle(distribution.following(first.tilt), r, first)
                own[:] = log_l(first) + math.log(_FIRST_SHARE), log_l(second)
        return np.logaddexp(*values)

    def covariance(self, theory: Array) -> Array:
        """That of ξ under a possible theory."""
        distribution = self._distribution(theory)
        assert distribution is not None
        return distribution.covariance

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        theory = self.vector(xi)
        if not (distribution := self._distribution(theory)):
            raise InputError(self.why_impossible(theory))
        return xi + distribution.draw(count, rng)

    def why_impossible(self, theory: Array) -> str:
        if not self.field.possible(xi := self.mean_xi(theory)):
            return super().why_impossible(xi)
        return (
            f"the theory's xi is {self._sigmas(xi):.2g} sigma from the fiducial; check its "
            f"units."
        )

    def _spectrum(self, theory: Array) -> Array | None:
        return self._smooth.fit(theory)

    def _distribution(self, theory: Array) -> Matched | None:
        """That of r under this theory. None if there is none."""
        xi = self.mean_xi(theory)
        if not self._sigmas(xi) < _FARTHEST or (powers := self._spectrum(theory)) is None:
            return None
        try:
            own = self._scatter.at(powers)
        except np.linalg.LinAlgError:
            return None
        rest = xi - self._expected_xi(powers)
        if np.abs(rest / self._sigma).max() < _SAME:
            return own
        saddle = find_saddle(own.modes, own.linear_map.apply(rest), rough=True)
        return saddle and Matched(own.modes.tilted(saddle.tilt), own.linear_map)

    def _sigmas(self, xi: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.abs((xi - self._fiducial) / self._sigma).max(initial=0))


class SurveyTiltedForm(SurveyForm):
    """That density at the spectrum which the theory's ξ suggests."""

    title = "tilted"


class SurveySaddlepointForm(SurveyForm):
    """That density at the theory's own spectrum. A theory vector is ξ, then the powers."""

    title = "saddlepoint"
    takes = ("mode_powers", "xi")

    def vector(self, xi: Array | None = None, mode_powers: Array | None = None) -> Array:
        """Powers that are unknown, or do not give this ξ, are inferred from it."""
        if xi is None:
            assert mode_powers is not None
            with np.errstate(all="ignore"):  # what overflows gets -inf
                return np.concatenate([self._expected_xi(mode_powers), mode_powers], -1)
        size = len(self.bundle.mode_powers)
        powers = np.full((*xi.shape[:-1], size), np.nan)
        if mode_powers is not None and mode_powers.size:
            if mode_powers.shape[:-1] != xi.shape[:-1]:
                raise InputError("give as many rows of xi as of mode_powers.")
            agree = powers_give(self.field, mode_powers, xi)
            np.copyto(powers, mode_powers, where=agree[..., None])
        means = xi.reshape(-1, xi.shape[-1])
        for row, mean in zip(powers.reshape(-1, size), means, strict=True):
            if np.isnan(row).all() and self._sigmas(mean) < _FARTHEST:
                row[:] = self._smooth.fit(mean)
        return np.concatenate([xi, powers], axis=-1)

    def mean_xi(self, theories: Array) -> Array:
        return theories[..., : self.field.size]

    def batch_size(self) -> int:
        return max(1, BATCH_VALUES // len(self.bundle.mode_powers))

    def why_impossible(self, theory: Array) -> str:
        powers, field = theory[self.field.size :], self.field
        if self._sigmas(self.mean_xi(theory)) < _FARTHEST:
            if not (physical := self._physical(powers)).all():
                k = field.wavenumbers[np.argmin(physical)]
                return f"the theory's spectrum is negative, or too large, at k={k:g}."
            if not field.allows_cross_spectra(powers):
                return f"the theory is impossible: {field.why_not_usable(powers)}"
            return "the theory leaves too few modes with power to fill the bins."
        return super().why_impossible(theory)

    def _spectrum(self, theory: Array) -> Array | None:
        powers = theory[self.field.size :]
        possible = self._physical(powers).all() and self.field.allows_cross_spectra(powers)
        return powers if possible else None

    def _physical(self, powers: Array) -> Flags:
        return self.field.physical(powers) & (np.abs(powers) < 1e100)


class SurveyGaussianAtThetaForm(SurveyForm):
    """That density with K cut after its second order, so that ξ has no skewness.

    log L = -½ rᵀ C⁻¹ r - ½ log det 2πC,    where C = K″(0) follows the theory.
    """

    title = "Gaussian, covariance at θ"

    def _log_density(self, distribution: Distribution, residuals: Array) -> Array:
        if (factor := cholesky(distribution.covariance)) is None:
            return np.full(len(residuals), -np.inf)
        z = dtrtrs(factor, residuals.T, lower=True)[0]
        chi2 = np.einsum("ij,ij->j", z, z)
        return self._peak - self._penalty(chi2) - np.log(factor.diagonal()).sum()
