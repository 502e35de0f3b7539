"""The saddlepoint likelihood of a periodic field: near-exact, and free of simulation.

The measured ξ is Σ_n P_n a_n (equation 18 of Wilking & Schneider 2013), where a_n holds the
cosines of mode n at the d lags, and P_n is exponential with the theory's mean μ_n. So its
cumulant generating function is K(s) = log ⟨exp s·ξ⟩ = -Σ log(1 - μ_n a_n·s), and

    log p(ξ) ≈ K(ŝ) - ŝ·ξ - ½ log det K″(ŝ) - (d/2) log 2π,    where K′(ŝ) = ξ.

In terms of the tilted means m_n = μ_n / (1 - μ_n a_n·ŝ), the first two terms are

    -Σ (m_n/μ_n - log(m_n/μ_n) - 1),

and the m_n are the positive numbers that maximise this subject to Σ m_n a_n = ξ. That
constraint is free of θ. So one solution of it, found at start-up, is a valid start for
every θ, and no call depends on the one before.

Modes that ξ cannot tell apart add up to one gamma variable. If its shape is g, it counts g
times in each of these sums.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError
from qg_likelihood.fields.periodic import FourierModes
from qg_likelihood.forms.base import PowersForm, Step, Table
from qg_likelihood.maths.gamma_sums import match_modes

_TOLERANCE = 1e-4  # on the last Newton step, which leaves an error of its square
_MAX_STEPS = 80  # damped steps cross the whole range that _FAINTEST allows in fewer
_FAINTEST = 1e-8  # a mode this far below what the data suggest counts as that faint
_PRINTED = 1e-4  # the error in a lag, over ξ0, that six printed digits may explain
_HOPELESS = 1e6  # beyond this misfit, rounding may keep the steps above the tolerance
#: A Newton step takes a positive unknown at most this share of the way to zero.
TO_BOUNDARY = 0.95


class SaddlepointForm(PowersForm):
    """The saddlepoint density, with a constant that corrects its normalisation."""

    title = "saddlepoint"

    def _solver(self, data: Array) -> "_Solver":
        solver = _Solver(self.modes, data[: len(self.kept)])
        _check_determined_lags(self.field.expected_xi(solver.reference_powers), data)
        return solver

    def _table(self, data: Array) -> Table:
        def log_l(theories: Array) -> Array:
            usable = self.field.usable(theories)
            values = np.full((len(data), len(theories)), -np.inf)
            for row, xi in zip(values, data, strict=True):  # a solver is too large to keep
                row[usable] = self._solver(xi).many(theories[usable])
            return values

        return log_l

    def _step(self, data: Array) -> Step:
        solver, usable = self._solver(data), self.field.usable
        return lambda powers: solver.one(powers) if usable(powers) else -math.inf


class _Solver:
    """Finds the saddle point for one measurement, by primal-dual Newton steps.

    The unknowns are v = m / m_ref and its inverse q, and the theory enters as the cost
    c = m_ref / μ. The constraint reads Qᵀ v = Qᵀ 1 with an orthonormal Q, so the steps
    stay well conditioned however steep the spectrum.
    """

    def __init__(self, modes: FourierModes, xi: Array) -> None:
        self._shapes, root = modes.shapes, np.sqrt(modes.shapes)[:, None]
        reference = _flattest_modes(modes, xi / xi[0])
        self._q, r = np.linalg.qr(reference[:, None] * root * modes.cosines)
        self._qt = np.ascontiguousarray(self._q.T)
        self._constraint, self._span = self._q * root, self._qt / root.T
        self._full_rank = len(xi) == len(reference)  # then the constraint fixes v = 1
        self.reference_powers = reference * modes.shapes * xi[0] / modes.xi0_per_power
        self._floor = _FAINTEST * self.reference_powers
        self._ceiling = self.reference_powers / _FAINTEST**2
        self._constant = (
            _normalisation(self._q, modes.shapes)
            - np.log(np.abs(r.diagonal())).sum()
            - len(xi) * math.log(math.sqrt(2 * math.pi) * xi[0])
        )

    def one(self, powers: Array) -> float:
        """The log-likelihood of one theory."""
        cost, excess = self._cost(powers)
        if self._full_rank:
            return float(self._constant - self._misfit(cost) - excess)
        v, q = np.ones_like(cost), np.sqrt(cost)
        for _ in range(_MAX_STEPS):
            v, q, size = self._step(cost, v, q)
            if size < _TOLERANCE:
                break
        return float(self._value(cost, v, size) - excess)

    def many(self, powers: Array) -> Array:
        """The log-likelihood of each row. Rows leave the iteration as they converge."""
        cost, excess = self._cost(powers)
        if self._full_rank:
            return self._constant - self._misfit(cost) - excess
        v, q, size = np.ones_like(cost), np.sqrt(cost), np.ones(len(cost))
        for _ in range(_MAX_STEPS):
            rows = np.flatnonzero(size >= _TOLERANCE)
            if not len(rows):
                break
            v[rows], q[rows], size[rows] = self._step(cost[rows], v[rows], q[rows])
        return self._value(cost, v, size) - excess

    def _cost(self, powers: Array) -> tuple[Array, Array]:
        """c, within the range that the steps can take, and the misfit that this hides.

        Power far above the data's no longer moves the saddle point, and costs its log.
        """
        powers = np.maximum(powers, self._floor)
        capped = np.minimum(powers, self._ceiling)
        return self.reference_powers / capped, (
            np.log(powers) - np.log(capped)
        ) @ self._shapes

    def _step(self, cost: Array, v: Array, q: Array) -> tuple[Array, Array, Array]:
        """One step towards v q = 1 with q - c in the span of Q. Also returns its size."""
        weights, residual = v / q, 1 / v - cost
        matrix = (self._qt * weights[..., None, :]) @ self._q
        # The v - 1 undoes any drift from the constraint that rounding has caused.
        right = ((weights * residual + v - 1) @ self._constraint)[..., None]
        s = dposv(matrix, right)[1] if v.ndim == 1 else np.linalg.solve(matrix, right)
        change_v = (residual - s[..., 0] @ self._span) / q
        changes = np.array([change_v, 1 / (v * q) - 1 - change_v])  # both relative
        size = np.abs(changes).max(axis=(0, -1))
        changes *= -TO_BOUNDARY / changes.min(axis=-1, keepdims=True, initial=-TO_BOUNDARY)
        changes += 1
        return v * changes[0], q * changes[1], size

    def _value(self, cost: Array, v: Array, last_step: Array) -> Array:
        misfit = self._misfit(cost * v)
        if not ((last_step < _TOLERANCE) | (misfit > _HOPELESS)).all():
            raise ArithmeticError("The saddle point was not found. Try fewer lags.")
        log_det = np.linalg.slogdet((self._qt * (v * v)[..., None, :]) @ self._q)[1]
        return self._constant - misfit - 0.5 * log_det

    def _misfit(self, ratio: Array) -> Array:
        """ŝ·ξ - K(ŝ), from the ratios m_n / μ_n."""
        return (ratio - np.log(ratio) - 1) @ self._shapes


def _flattest_modes(modes: FourierModes, r: Array) -> Array:
    """The means of single modes, with the largest product, that give these r_n."""
    start = np.full(len(modes.shapes), 1 / modes.shapes.sum())
    means = match_modes(modes.cosines, modes.shapes, start, r)
    if means is None:
        raise InputError(
            f"the field cannot produce this xi: no positive powers of its {len(start)} "
            f"modes give these {len(r)} lags. Likely causes are noise, a mask, a mean that "
            f"was not subtracted, rounding, or a spectrum too steep for float64. Lower "
            f"n_lags, or use form: quasi_gaussian."
        )
    return means


def _check_determined_lags(implied: Array, xi: Array) -> None:
    """Refuse data that break the linear relation among the lags of a periodic field."""
    wrong = np.abs(implied - xi) > _PRINTED * xi[0]
    if wrong.any():
        lag = int(np.argmax(wrong))
        raise InputError(
            f"the field cannot produce this xi: the earlier lags fix lag {lag} at "
            f"{implied[lag]:.6g}, but it is {xi[lag]:.6g}. Check that the bundle "
            f"describes your measurement, or set n_lags: {lag}."
        )


def _normalisation(q: Array, shapes: Array) -> float:
    """The next term of the saddlepoint series, at the reference modes, so free of θ.

        ρ4 / 8 - ρ13² / 8 - ρ23² / 12,    ρ4 = 6 Σ_n h_nn² / g_n,
        ρ13² = 4 Σ_mn h_mm h_mn h_nn / √(g_m g_n),    ρ23² = 4 Σ_mn h_mn³ / √(g_m g_n).

    These are the kurtosis and the two squared skewnesses of the whitened ξ, with h = Q Qᵀ.
    At full rank the term is -1 / 12g a lag, where the exact offset is the whole error of
    Stirling's formula for Γ(g). It is scaled to match there.
    """
    leverage, skewed = np.sum(q**2, axis=1), q / np.sqrt(shapes)[:, None]
    if len(q) > q.shape[1] ** 2:  # the same sum, in whichever order is shorter
        cubes = sum(np.sum(((q.T * column) @ skewed) ** 2) for column in q.T)
    else:
        scaled = q / shapes[:, None] ** (1 / 6)
        starts = range(0, len(q), 256)
        cubes = sum(np.sum((scaled[i : i + 256] @ scaled.T) ** 3) for i in starts)
    term = 3 / 4 * leverage**2 @ (1 / shapes) - np.sum((leverage @ skewed) ** 2) / 2
    g = min(shapes.min(), 100.0)  # beyond which the scaling is 1, and only rounding grows
    stirling = math.lgamma(g) - (g - 0.5) * math.log(g) + g - math.log(2 * math.pi) / 2
    return float(12 * g * stirling * (term - cubes / 3))
