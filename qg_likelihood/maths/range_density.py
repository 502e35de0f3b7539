"""The density of a measured vector z about the theory's, with a scatter that follows it.

The difference d = z - z(theory) is taken one entry at a time. Each is normal, given the
earlier ones and a few *features* of z(theory), which are its principal components:

    x_j = ((W d)_j - m_j(features, first d)) / s_j(features),
    r_j = x_j / g_j(first x),    r_j ~ N(0, 1).

m and log s are sums of Chebyshev polynomials in features that are squeezed into (-1, 1),
and log g is bounded too. The map from d to r is triangular. So for any theory, however far
from those that were fitted, the density is normalised, smooth and finite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qg_likelihood._support.arrays import Array, Indices

#: How many of the first entries may change the slopes and the scatter of the later ones.
N_FIRST = 3


def basis(z: Array, axes: Array, orders: Array) -> Array:
    """A product of Chebyshev polynomials for each row of `orders`, at each row of z."""
    angles = np.arctan(z @ axes[:-1] + axes[-1]) + np.pi / 2
    return np.cos(angles[:, None, :] * orders).prod(axis=-1)


def gain_terms(x: Array) -> Array:
    """What log g is linear in."""
    squeezed = np.tanh(x[..., :N_FIRST] / 2)
    return np.concatenate([squeezed, squeezed**2], axis=-1)


@dataclass(frozen=True, kw_only=True, eq=False)
class RangeDensity:
    """There are n entries, k features, T terms and f = min(n, `N_FIRST`) first entries.

    Attributes
    ----------
    axes : (n + 1, k)
        From z(theory) and a last 1, to the features.
    orders : (T, k)
        The order of each term in each feature.
    centre : (n,)
        What is taken off d first.
    whitener : (n + f, n)
        The lower triangular W, above the rows that give the whitened first entries.
    table : (T, f + 2, n)
        The coefficients of log s, of m's constant, and of its slope on each first entry.
    gain : (2 f, n)
        The coefficients of log g.
    """

    axes: Array
    orders: Array
    centre: Array
    whitener: Array
    table: Array
    gain: Array

    @cached_property
    def _log_peak(self) -> float:
        log_det = np.log(self.whitener.diagonal()).sum()
        return float(log_det) - len(self.centre) / 2 * math.log(2 * math.pi)

    def _at(self, theories: Array) -> Array:
        return np.tensordot(basis(theories, self.axes, self.orders), self.table, axes=1)

    def residuals(self, theories: Array, z: Array) -> tuple[Array, Array]:
        """r and the log-density, for each row of theories with its row of z."""
        n, parts = len(self.centre), self._at(theories)
        whitened = (z - theories)[..., :n] - self.centre
        whitened, first = np.split(whitened @ self.whitener.T, [n], axis=-1)
        mean = parts[:, 1] + np.einsum("ti,tij->tj", first, parts[:, 2:])
        x = (whitened - mean) * np.exp(-parts[:, 0])
        return self._finish(x, parts[:, 0].sum(axis=-1))

    def _finish(self, x: Array, log_scale: Array) -> tuple[Array, Array]:
        terms = gain_terms(x)
        r = x * np.exp(terms @ -self.gain)
        log_scale = log_scale + terms @ self.gain.sum(axis=1)
        return r, self._log_peak - log_scale - 0.5 * np.vecdot(r, r)

    def _linear_maps(self, theories: Array) -> tuple[Array, Array, Array]:
        """For each theory, M and b with x = M z - b, and Σ log s."""
        n, parts = len(self.centre), self._at(theories)
        shrink = np.exp(-parts[:, 0])
        maps = (self.whitener[:n] - parts[:, 2:].mT @ self.whitener[n:]) * shrink[..., None]
        offsets = np.vecdot(maps, (theories + self.centre)[:, None]) + parts[:, 1] * shrink
        return maps, offsets, parts[:, 0].sum(axis=-1)

    def given_theories(self, theories: Array) -> Callable[[Array], Array]:
        """The log-density of each row of z (rows) under each of the theories (columns)."""
        maps, offsets, log_scale = self._linear_maps(theories)
        stacked = np.ascontiguousarray(maps.reshape(-1, len(self.centre)).T)

        def of_block(z: Array) -> Array:
            x = (z @ stacked).reshape(len(z), *offsets.shape)
            x -= offsets
            return self._finish(x, log_scale)[1]

        rows = max(1, 2**16 // offsets.size)  # a block stays in the cache
        return lambda z: np.vstack([of_block(z[i:][:rows]) for i in range(0, len(z), rows)])

    def given_data(self, z: Array) -> Callable[[Array], float]:
        """The log-density of one z, as a function of one theory.

        This is a chain's inner loop, whose cost is the number of calls to NumPy.
        """
        n, k, first = len(z), self.axes.shape[1], len(self.gain) // 2
        # One product gives the features, W d, and what multiplies the rows of the table.
        zero = np.zeros((1, n))
        rows = np.vstack([self.axes[:-1].T, -self.whitener[:n], zero, -self.whitener[n:]])
        at_zero = self.whitener @ (z - self.centre)
        offset = np.hstack([self.axes[-1], at_zero[:n], 1.0, at_zero[n:]])
        table, orders = -self.table.reshape(len(self.table), -1), self.orders.T
        phases, minus_gain, ones = orders * (np.pi / 2), -self.gain, np.ones(n)

        def log_density(theory: Array) -> float:
            linear = rows.dot(theory) + offset
            waves = np.cos(np.arctan(linear[:k, None]) * orders + phases)
            parts = np.multiply.reduce(waves).dot(table).reshape(-1, n)
            shrink = parts[0]
            x = (linear[k : k + n] + linear[k + n :].dot(parts[1:])) * np.exp(shrink)
            squeezed = [math.tanh(value / 2) for value in x[:first].tolist()]
            more = np.dot(squeezed + [value * value for value in squeezed], minus_gain)
            x *= np.exp(more)
            return self._log_peak + float((shrink + more).dot(ones) - 0.5 * x.dot(x))

        return log_density

    def from_normal(self, theories: Array, which: Indices, r: Array) -> Array:
        """The z that have these residuals, each under the row `which` of the theories."""
        x = r.copy()
        for _pass in range(N_FIRST):  # each pass settles one more entry, and the last all
            x = r * np.exp(gain_terms(x) @ self.gain)
        z = np.empty_like(x)
        for row in np.unique(which):
            maps, offsets, _ = self._linear_maps(theories[[row]])
            z[which == row] = np.linalg.solve(maps[0], (x[which == row] + offsets).T).T
        return z
