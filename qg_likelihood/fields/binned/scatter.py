"""The scatter of a binned ξ at a theory's spectrum, and the spectrum that a ξ suggests.

The field's modes say how the scatter follows the spectrum. A survey's own covariance V says
what it is at the fiducial. They are reconciled in two steps:

1. The tracers' noise and the area are fitted to V, so that noise is not taken for signal.
   The noise is white, or was smoothed along with the sky, whichever fits better.
2. ξ is stretched by a fixed linear map, so that at the fiducial its covariance is V.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.binned.angular import AngularField
from qg_likelihood.fields.binned.base import BinnedField
from qg_likelihood.maths.matching import LinearMap, Matched

#: The most rows of one pair of tracers that the fit looks at.
_MOST_ROWS = 100
#: An unstated noise is sought down to e^-25 of the most that V has room for.
_FAINTEST = -25.0
#: No sky's spectrum falls faster than this power of k. Where the fiducial does, the data
#: were smoothed.
_STEEPEST = -3.0
#: A prior this wide on an amplitude's log or a slope only decides what ξ leaves open.
_FREE = 100.0
#: Two cosmologies' spectra differ from a power law by tens of percent, over an e-fold.
_BUMP_HEIGHT, _BUMP_WIDTH = 0.2, 0.5
#: A theory's ξ is taken to be right to this share of σ. Its binning may differ from ours.
_THEORY_ERROR = 0.1
#: The fit of a spectrum ends at this gain in χ², or step. It stays within e^±30.
_SETTLED, _MOST_STEPS, _WIDEST = 1e-8, 40, 30.0
#: It starts from at least this amplitude, since that of a ξ may be negative.
_LEAST_START = 1e-3


class NoiseAndArea(NamedTuple):
    """Each tracer's noise power, and a factor for the area.

    If `smoothed`, the noise ends where the fiducial is cut off, and otherwise it is white.
    """

    noise: list[float]
    area: float
    smoothed: bool = False

    def describe(self, stated: Array) -> str:
        """In words, beside the noise that the field states."""
        noises = (
            f"{fitted:.3g}" + (f" ({fitted / own:.2f} times the stated)" if own else "")
            for fitted, own in zip(self.noise, stated, strict=True)
        )
        kind = "smoothed noise" if self.smoothed else "noise"
        return f"{self.area:.2f} times the area; {kind} power {', '.join(noises)}"


def _split_noise(
    field: BinnedField, fiducial: Array, smoothed: bool
) -> tuple[Array, float]:
    """Of a unit noise: what acts as signal, as [tracer, k]; and what is white."""
    shapes = np.zeros((field.n_tracers, len(fiducial)))
    for tracer, shape in enumerate(shapes if smoothed else (), 1):
        own = (field.labels["tracer1"] == tracer) & (field.labels["tracer2"] == tracer)
        logs = np.log(np.maximum.accumulate(fiducial[own][::-1])[::-1].clip(1e-300))
        excess = np.diff(logs - _STEEPEST * np.log(field.wavenumbers[own])).clip(max=0)
        shape[own] = np.exp(np.append(0, excess.cumsum()))
    return shapes, float(not smoothed)


class Scatter:
    """The distribution of ξ about its mean, for any spectrum.

    `given` is the survey's V, and the fit to it. Under a mask, the modes are matched to the
    exact covariance at every spectrum. A disc that only stands in for a mask is not worth
    that eigenproblem at each step, and is matched at the fiducial.
    """

    def __init__(
        self,
        field: BinnedField,
        mode_powers: Array,
        given: tuple[Array, NoiseAndArea] | None,
    ) -> None:
        self._field, self._fiducial = field, mode_powers
        fitted = given[1] if given else NoiseAndArea(field.noise_powers.tolist(), 1.0)
        shapes, white = _split_noise(field, mode_powers, fitted.smoothed)
        self._smooth, self._noise = fitted.noise @ shapes, white * np.array(fitted.noise)
        self._area, mode_powers = fitted.area, mode_powers + self._smooth
        own = field.covariance(mode_powers, self._noise) / self._area
        #: The fiducial covariance of ξ.
        self.covariance = given[0] if given else own
        if not field.has_mask:
            own = field.distribution(mode_powers, self._noise, self._area).covariance
        self._fixed = LinearMap()
        if own is not self.covariance:
            self._fixed = LinearMap.between(self.covariance, own)

    def at(self, mode_powers: Array) -> Matched:
        """Raises `LinAlgError` if this spectrum leaves ξ without a density."""
        state = mode_powers + self._smooth, self._noise, self._area
        if not self._field.has_mask:
            return Matched(self._field.distribution(*state), self._fixed)
        own = self._field.matched(*state)
        return Matched(own.modes, own.linear_map.after(self._fixed))

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """One ξ for each row of powers."""
        return self._field.draw(self.at, mode_powers, rng)

    def skewness(self) -> Array:
        """That of each entry of ξ, at the fiducial."""
        return self.at(self._fiducial).skewness()


def fit_to_covariance(field: BinnedField, mode_powers: Array, given: Array) -> NoiseAndArea:
    """The noise and the area whose covariance is closest to the given one.

    For each pair of tracers, the distance is Σ log² λ over the eigenvalues λ of one matrix
    against the other, which treats too much and too little alike. The stated values count
    as one more such term each, which decides where noise and area act alike.
    """
    fits = [_fit(field, mode_powers, given, False)]
    if (
        isinstance(field, AngularField) and not field.spins.any()
    ):  # B modes have no spectrum
        fits.append(_fit(field, mode_powers, given, True))
    # Where the two differ by little, the noise hardly matters, and is left white.
    return fits[-1][1] if fits[-1][0] < fits[0][0] / 2 else fits[0][1]


def _fit(
    field: BinnedField, mode_powers: Array, given: Array, smoothed: bool
) -> tuple[float, NoiseAndArea]:
    """The least distance for one kind of noise, and where it is."""
    stated, count = field.noise_powers, field.n_tracers
    unit = np.where(stated > 0, stated, _most_noise(field, given))
    shapes, white = _split_noise(field, mode_powers, smoothed)

    def model(noise: Array) -> Array:
        return field.covariance(mode_powers + noise * unit @ shapes, white * noise * unit)

    # A pair's covariance is quadratic in the noise of its two tracers.
    groups = [
        np.flatnonzero((field.pairs == pair).all(axis=1))
        for pair in np.unique(field.pairs, axis=0)
    ]
    groups = [rows[:: 1 + (len(rows) - 1) // _MOST_ROWS] for rows in groups]
    whiteners = [np.linalg.inv(np.linalg.cholesky(given[np.ix_(r, r)])) for r in groups]
    settings = np.vstack(
        [np.zeros(count), np.ones(count), np.full(count, 2), np.eye(count)]
    )
    found = [
        [
            w @ matrix[np.ix_(rows, rows)] @ w.T
            for rows, w in zip(groups, whiteners, strict=True)
        ]
        for matrix in map(model, settings)
    ]
    terms = []
    for rows, (none, one, two, *alone) in zip(
        groups, zip(*found, strict=True), strict=True
    ):
        a, b = field.pairs[rows[0]] - 1
        square = (two + none) / 2 - one
        linear = (
            [(one - none - square) / 2] * 2
            if a == b
            else [alone[a] - none, alone[b] - none]
        )
        terms.append((a, b, np.array([none, *linear, square])))

    def misfit(logs: Array) -> Array:
        noise, parts = np.exp(logs[:-1]), [logs[:-1][stated > 0], logs[-1:]]
        for a, b, matrices in terms:
            matrix = np.tensordot([1, noise[a], noise[b], noise[a] * noise[b]], matrices, 1)
            parts.append(np.log(np.linalg.eigvalsh(matrix).clip(1e-12)) - logs[-1])
        return np.concatenate(parts)

    best = least_squares(misfit, np.zeros(count + 1), bounds=(_FAINTEST, -_FAINTEST))
    noise, area = unit * np.exp(best.x[:-1]), math.exp(best.x[-1])
    return best.cost, NoiseAndArea(noise.tolist(), area, smoothed)


def _most_noise(field: BinnedField, given: Array) -> Array:
    """For each tracer, the noise that alone would give some bin its whole variance."""
    silent, ones = np.zeros(len(field.wavenumbers)), np.ones(field.n_tracers)
    with np.errstate(divide="ignore"):
        room = np.sqrt(given.diagonal() / field.covariance(silent, ones).diagonal())
    most = np.zeros(field.n_tracers)
    for tracer in range(field.n_tracers):
        involved = field.pairs == tracer + 1
        rows = involved.all(axis=1) if involved.all(axis=1).any() else involved.any(axis=1)
        most[tracer] = room[rows].min() if rows.any() else 0.0
    return most


class SmoothSpectrum:
    """The spectrum that a ξ suggests, for a theory that gives no other.

    It is the fiducial's C^ab(k) times exp[(α_a + α_b)/2 + n log k + g(log k)]: an amplitude
    for each tracer, a slope, and a sum g of Gaussian bumps. Those have a normal prior, and
    so g fades on scales that ξ does not show, where the ratio is a power law.

    With `constrained` false, the ξ to be matched lacks the integral constraint.
    """

    def __init__(
        self,
        field: BinnedField,
        mode_powers: Array,
        whitener: Array,
        constrained: bool = True,
    ) -> None:
        self._field, self._fiducial, self._constrained = field, mode_powers, constrained
        self._whitener = whitener / _THEORY_ERROR
        self._offset = self._mean(np.zeros_like(mode_powers))
        x = np.log(field.wavenumbers) / _BUMP_WIDTH
        bumps = np.exp(-((x - np.unique(x.round())[:, None]) ** 2) / 2)
        responses = (self._mean(mode_powers * bumps) - self._offset) @ self._whitener.T
        seen = np.linalg.norm(responses, axis=1) * _BUMP_HEIGHT
        centre = np.average(np.unique(x.round()), weights=seen + 1e-300)
        bumps = bumps[seen > 0.1]  # the prior would keep the others at zero
        tracers = np.arange(1, field.n_tracers + 1)[:, None]
        own = np.mean([tracers == field.labels[f"tracer{i}"] for i in (1, 2)], axis=0)
        self._templates = np.vstack([own, (x - centre) * _BUMP_WIDTH, bumps])
        self._prior = np.repeat([_FREE, _BUMP_HEIGHT], [len(own) + 1, len(bumps)]) ** -2.0
        self._at_fiducial = self._responses(np.zeros(len(self._templates)))

    def fit(self, xi: Array) -> Array:
        """The powers, by Gauss-Newton steps."""
        target, point = self._whitener @ (xi - self._offset), np.zeros(len(self._templates))
        # ξ is linear in an overall amplitude, so the steps start from the best one.
        whole = self._at_fiducial[1][: self._field.n_tracers].sum(axis=0)
        amplitude = max(float(target @ whole / (whole @ whole + 1e-300)), _LEAST_START)

        def judged(
            point: Array, powers: Array, responses: Array
        ) -> tuple[Array, float, Array, Array]:
            powers, responses = amplitude * powers, amplitude * responses
            residual = target - responses[: self._field.n_tracers].sum(axis=0)
            return powers, residual @ residual + self._prior @ point**2, responses, residual

        powers, cost, responses, residual = judged(point, *self._at_fiducial)
        for _ in range(_MOST_STEPS):
            gradient = responses @ residual - self._prior * point
            normal = responses @ responses.T
            # Far above the fiducial, the prior alone would be lost to rounding.
            normal += np.diag(self._prior + 1e-13 * normal.diagonal())
            step = np.linalg.solve(normal, gradient)
            if step @ gradient < _SETTLED:
                break
            step /= max(np.abs(step).max(), 1.0)  # beyond an e-fold, exp is not linear
            trial = judged(point + step, *self._responses(point + step))
            while trial[1] > cost and step @ gradient > _SETTLED:
                step /= 2
                trial = judged(point + step, *self._responses(point + step))
            point, (powers, cost, responses, residual) = point + step, trial
        return powers

    def _responses(self, point: Array) -> tuple[Array, Array]:
        """The powers, and the whitened ξ's derivatives."""
        powers = self._fiducial * np.exp((point @ self._templates).clip(-_WIDEST, _WIDEST))
        return powers, (
            self._mean(powers * self._templates) - self._offset
        ) @ self._whitener.T

    def _mean(self, powers: Array) -> Array:
        xi = self._field.expected_xi(powers)
        return xi if self._constrained else xi - self._field.integral_constraint(powers)
