"""The tilted form of a periodic field, which needs only the theory's ξ.

To *tilt* a density is to multiply it by exp(s·ξ), and normalise it again. This form tilts
the density at the fiducial until its mean is the theory. With K(s) = log ⟨exp s·ξ⟩ there,

    log L = s·ξ_obs - K(s) + log p_fid(ξ_obs),    where K′(s) = ξ(θ).

Mode n has the mean μ_n, the gamma shape g_n and the cosines a_n at the lags. The modes are
independent, so K(s) = -Σ g_n log q_n with q_n = 1 - μ_n a_n·s / g_n. The tilted density is
that of another Gaussian field, whose powers are the fiducial's over q_n.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import idamax
from scipy.linalg.lapack import dposv

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle import Bundle
from qg_likelihood.errors import InputError
from qg_likelihood.fields import Field
from qg_likelihood.fields.periodic import PeriodicField
from qg_likelihood.forms.base import Form, PowersForm, Settings, Step, Table
from qg_likelihood.forms.saddlepoint import TO_BOUNDARY, SaddlepointForm
from qg_likelihood.forms.validity import MAX_DISTANCE, Distance
from qg_likelihood.maths.gamma_sums import match_modes, saddle_means
from qg_likelihood.maths.partial_correlation import inverse_spectrum, x_of_vector

_TOLERANCE = 5e-4  # on the last relative step, which leaves an error of its square
_QUICK_STEPS = 25  # after which a slower search takes over
#: Up to this remainder (see `_plan`), the error bars of a Gaussian spectrum are right to
#: a tenth. A fiducial is raised if it has a tenth of it, and then to the second value.
_MOST_REMAINDER, _RAISED_REMAINDER = 5.0, 0.01
#: Up to this distance in shape, those error bars are right to a quarter.
_SHAPE_LIMIT = 0.1
#: Two spectra have the same scatter, if the logs of its axes agree to this rms.
_SAME_SCATTER = 0.1
#: On a line, the log of the tilted scatter is off by about 0.6 |x| at the last lag.
_LAST_LAG_LIMIT = 0.25


class TiltedForm(Form):
    """Every call starts from the theory's ξ alone, so none depends on the one before."""

    title = "tilted"
    field: PeriodicField

    def __init__(self, bundle: Bundle, field: Field, settings: Settings) -> None:
        super().__init__(bundle, field, settings)
        self._saddlepoint = SaddlepointForm(bundle, field, settings)
        modes, self._n = self._saddlepoint.modes, field.n_free
        self._present = bundle.mode_powers > 1e-100 * bundle.mode_powers.max()
        self._shapes, self._cosines = (
            modes.shapes[self._present],
            modes.cosines[self._present],
        )
        means = modes.means(bundle.mode_powers)[self._present] / self._shapes
        gain, self._limits = self._plan(means)
        self._powers, self._means = gain * bundle.mode_powers, gain * means
        # In these coordinates the fiducial covariance of ξ is 1, however steep it is.
        root = np.sqrt(self._shapes)[:, None]
        self._q, r = np.linalg.qr(self._means[:, None] * root * self._cosines)
        self._qt = np.ascontiguousarray(self._q.T)
        self._whitener = solve_triangular(r, np.eye(self._n))
        self._xi_per_ratio, self._q_per_s = self._q * root, -self._qt / root.T
        self._start = np.ones(len(self._shapes))
        if (fiducial := inverse_spectrum(gain * bundle.xi_mean[: self._n])) is not None:
            self._start = 1 / np.abs(self._cosines @ fiducial)

    def _plan(self, means: Array) -> tuple[float, dict[str, float]]:
        """What to multiply the fiducial by before tilting it, and the limits of trust.

        A tilt changes 1/μ_n only by a sum of the lags' cosines. The rest of 1/μ_n, its
        *remainder*, stays in every tilted spectrum, and makes a higher or flatter one
        zigzag. A higher fiducial has less, and will do if the cosines alone can follow its
        shape. On a line with enough lags they can. In more dimensions they seldom can.
        """
        if self._n == len(means):  # there is no remainder
            return 1.0, {}
        inverse = means.mean() / means
        remainder = inverse - self._cosines @ np.linalg.lstsq(self._cosines, inverse)[0]
        rms = max(float(np.sqrt(np.mean(remainder**2))), 1e-30)
        gain = rms / _RAISED_REMAINDER if rms > _MOST_REMAINDER / 10 else 1.0
        if self.field.dims > 1 or (gain > 1 and not self._cosines_follow(means)):
            return 1.0, {"shape": _SHAPE_LIMIT, "amplitude": MAX_DISTANCE}
        highest = math.log(_MOST_REMAINDER * gain / rms)
        return gain, {"amplitude": highest, "last_lag": _LAST_LAG_LIMIT}

    def _cosines_follow(self, means: Array) -> bool:
        """Whether the maximum-entropy spectrum has the fiducial's scatter."""
        flat, xi = np.full(len(means), means.mean()), means * self._shapes @ self._cosines
        smoothest = match_modes(self._cosines, self._shapes, flat, xi)
        if smoothest is None:
            return False
        whitened = np.linalg.qr(means[:, None] * self._cosines).Q
        ratios = np.linalg.svdvals(whitened * (smoothest / means)[:, None])
        return bool(np.mean(np.log(ratios) ** 2) < _SAME_SCATTER**2)

    def distances(self, xi: Array) -> dict[str, Distance]:
        found = self._from_fiducial(xi)
        if "shape" not in self._limits and xi[0] < self.bundle.xi_mean[0]:
            found["amplitude"] = 0.0  # only a higher one does harm
        # If the partial correlation x is still large at the last lag, it will be at later
        # ones too, which the tilt can only guess.
        x = x_of_vector(xi[: self._n])
        found["last_lag"] = 1.0 if x is None or not len(x) else abs(float(x[-1]))
        return {name: Distance(found[name], limit) for name, limit in self._limits.items()}

    @classmethod
    def require(cls, bundle: Bundle) -> None:
        PowersForm.require(bundle)

    def _table(self, data: Array) -> Table:
        observed = data[:, : self._n].dot(self._whitener)

        def log_l(theories: Array) -> Array:
            none = np.zeros(self._n), math.inf
            s, cumulants = zip(*(self._tilt(xi) or none for xi in theories), strict=True)
            return observed @ np.transpose(s) - cumulants

        return log_l

    def _step(self, data: Array) -> Step:
        observed = data[: self._n].dot(self._whitener)

        def log_l(xi: Array) -> float:
            if (tilt := self._tilt(xi)) is None:
                return -math.inf
            s, cumulant = tilt
            return float(s.dot(observed)) - cumulant

        return log_l

    def _constant(self, data: Array) -> float:
        """log p_fid(ξ_obs), by the saddlepoint approximation."""
        return self._saddlepoint.given(data)(self._powers)

    def _tilt(self, xi: Array) -> tuple[Array, float] | None:
        """The s that gives this mean, for the whitened ξ, and K(s). None if none does."""
        q = self._solve(xi[: self._n])
        if q is None:
            return None
        return (1 - q).dot(self._xi_per_ratio), -float(np.log(q).dot(self._shapes))

    def draw(self, xi: Array, count: int, rng: np.random.Generator) -> Array:
        if (q := self._solve(xi[: self._n])) is None:
            raise InputError(f"nothing can be simulated, because {self.why_impossible(xi)}")
        powers = self._powers.copy()
        powers[self._present] /= q
        return self.field.simulate(np.broadcast_to(powers, (count, len(powers))), rng)

    def why_impossible(self, theory: Array) -> str:
        if not self.field.possible(theory[: self._n]):
            return super().why_impossible(theory)
        return (
            "no positive powers of the field's modes give the theory's xi, to within "
            "float64. Sum over field.wavenumbers in get_xi, or lower n_lags."
        )

    def _solve(self, xi: Array) -> Array | None:
        """The q whose powers give this ξ."""
        inverse = inverse_spectrum(xi)
        if inverse is None or not 1e-100 < xi[0] / self.bundle.xi_mean[0] < 1e100:
            return None
        target = xi.dot(self._whitener)
        if self._n == len(self._shapes):  # ξ then determines every power
            ratios = -target.dot(self._q_per_s)
            return 1 / ratios if ratios.min() > 0 else None
        # The maximum-entropy spectra of the theory and the fiducial have nearly this ratio.
        with np.errstate(all="ignore"):
            q = self._quickly(target, np.abs(self._cosines.dot(inverse)) * self._start)
        if q is not None:
            return q
        start = saddle_means(xi[:1], self._means, self._shapes)[0]
        means = match_modes(self._cosines, self._shapes, start, xi)
        return None if means is None else self._means / means

    def _quickly(self, target: Array, q: Array) -> Array | None:
        """Primal-dual Newton steps towards v q = 1, where the ratios of powers v give ξ."""
        v = 1 / q
        for _ in range(_QUICK_STEPS):
            weights, inverse = v / q, 1 / q
            right = target - (v + inverse - weights).dot(self._xi_per_ratio)
            _, s, failed = dposv((self._qt * weights).dot(self._q), right)
            new = 1 + s.dot(self._q_per_s)
            growth = new * inverse
            changes = np.concatenate([growth - 1, inverse / v - growth])  # of log q, log v
            size = abs(changes[idamax(changes)])
            if failed or not size < 1e30:
                break
            if size < _TOLERANCE:
                return new if new.min() > 0 else None  # which a NaN is not
            if size > TO_BOUNDARY:
                changes *= -TO_BOUNDARY / changes.min(initial=-TO_BOUNDARY)
            changes += 1
            q, v = q * changes[: len(q)], v * changes[len(q) :]
        return None
