"""Real spherical harmonics of any even spin, for many maps at once on a part of the sky.

The points lie on rings of constant θ, so a transform is a matrix product for each m and
another for each ring. Unlike a library's transform of one whole map, it skips the empty
sky, and needs no extra. A map of spin 2 is complex, γ1 + iγ2, in HEALPix's convention.
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import gammaln

from qg_likelihood._support.arrays import Array, Flags

#: On a patch of radius R, products of four harmonics change with ℓ over a period of π/2R.
#: So a sum over ℓ may stride by this over R, but by no more than this share of ℓ.
_STRIDE, _SHARE = 0.5, 1 / 24


class Harmonics:
    """Y_ℓm up to `ell_max` at the points (`theta`, `phi`), which are sorted by θ.

    Coefficients are real, with the axes (mode, map), and are sorted by ℓ. With spin they
    are those of E modes, and i times such a map is a B mode.

    Attributes
    ----------
    ell, strides
        The multipoles in use, and how many each stands for. Y carries the root of that.
    starts
        The first mode of each multipole, and then their number.
    """

    def __init__(self, theta: Array, phi: Array, ell_max: int) -> None:
        self._theta, first = np.unique(theta, return_index=True)
        self._rings = [slice(*ends) for ends in pairwise([*first, len(theta)])]
        self._phi, points = phi, directions(theta, phi)
        centre = points.mean(axis=0)
        lowest = (points @ centre).min() / max(np.linalg.norm(centre), 1e-300)
        longest, ell = _STRIDE / max(math.acos(np.clip(lowest, -1, 1)), 1e-9), [0]
        while ell[-1] < ell_max:
            ell.append(ell[-1] + max(1, int(min(longest, _SHARE * ell[-1]))))
        self.ell = np.array(ell)
        self.strides = np.gradient(self.ell)
        # Beyond m = x = ℓ sin θ, Y falls as an Airy function over a width of x^⅓.
        x = self.ell * np.sin(self._theta).max()
        self._orders = 1 + np.minimum(self.ell, (x + 4 * np.cbrt(x) + 4).astype(np.intp))
        self.starts = 2 * np.append(0, self._orders.cumsum())
        self._tables: dict[int, list[Array]] = {}

    @property
    def size(self) -> int:
        """The numbers that its tables hold, and so the cost of one transform."""
        return int(
            self.starts[-1] // 2 * len(self._rings) + 2 * self._orders[-1] * len(self._phi)
        )

    @cached_property
    def real_modes(self) -> Flags:
        """All but the sines of m = 0, which vanish."""
        flags = np.ones(self.starts[-1], dtype=bool)
        flags[self.starts[:-1] + 1] = False
        return flags

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A function of `ell`, as a column with a row for each mode."""
        return values.repeat(2 * self._orders)[:, None]

    def summed(self, values: Array) -> Array:
        """Over the modes of each multipole."""
        return np.add.reduceat(values, self.starts[:-1])

    def synthesis(self, coefficients: Array, spin: int) -> np.ndarray:
        """Maps, with the axes (point, map)."""
        count, parts = coefficients.shape[1], 1 + bool(spin)
        pairs = coefficients.reshape(-1, 2 * count)
        waves = np.empty((parts * len(self._rings), len(self._rows), 2 * count))
        for m, (rows, table) in enumerate(zip(self._rows, self._table(spin), strict=True)):
            np.matmul(table.T, pairs[rows], out=waves[:, m])
        maps = np.empty((parts, len(self._phi), count))
        for part, phases, own in zip(
            maps, self._phases, np.split(waves, parts), strict=False
        ):
            for ring, wave in zip(self._rings, own, strict=True):
                np.matmul(phases[ring], wave.reshape(-1, count), out=part[ring])
        return maps[0] + 1j * maps[1] if spin else maps[0]

    def analysis(self, maps: np.ndarray, spin: int) -> Array:
        """The adjoint of `synthesis`: Re Σ_p Y*(p) f_p."""
        count, parts = (
            maps.shape[1],
            np.array([maps.real, maps.imag] if spin else [maps.real]),
        )
        waves = np.empty((len(parts) * len(self._rings), len(self._rows), 2 * count))
        for part, phases, own in zip(
            parts, self._phases, np.split(waves, len(parts)), strict=False
        ):
            for ring, wave in zip(self._rings, own, strict=True):
                np.matmul(phases[ring].T, part[ring], out=wave.reshape(-1, count))
        pairs = np.empty((self.starts[-1] // 2, 2 * count))
        for m, (rows, table) in enumerate(zip(self._rows, self._table(spin), strict=True)):
            pairs[rows] = table @ waves[:, m]
        return pairs.reshape(-1, count)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """For each m, where its pairs of a cosine and a sine mode are."""
        return [
            self.starts[:-1][self._orders > m] // 2 + m for m in range(self._orders[-1])
        ]

    @cached_property
    def _phases(self) -> list[Array]:
        """[point, m × mode]: (cos, sin) mφ for the real part, and then (sin, -cos) mφ."""
        phases = np.exp(1j * np.outer(self._phi, np.arange(self._orders[-1])))
        phases[:, 1:] *= math.sqrt(2)
        return [phases.view(np.float64), (-1j * phases).view(np.float64)]

    def _table(self, spin: int) -> list[Array]:
        """For each m, [ℓ, part × ring]: half the sum and the difference of d_m,∓s."""
        if spin not in self._tables:
            parts = [self._wigner(-spin)]
            if spin:
                other, sign = self._wigner(spin), (-1) ** (spin // 2) / 2
                parts = [sign * (parts[0] + other), sign * (parts[0] - other)]
            self._tables[spin] = [
                np.hstack([p[rows] for p in parts]) for rows in self._rows
            ]
        return self._tables[spin]

    def _wigner(self, n: int) -> Array:
        """[pair of modes, ring]: √((2ℓ + 1)/4π) d^ℓ_mn, by the recurrence in ℓ.

        It starts from sin^m θ, which may underflow, so the log of its scale is kept apart.
        """
        m, theta = np.arange(self._orders[-1])[:, None], self._theta
        first, a, b = np.maximum(m, abs(n)), np.abs(m - n), np.abs(m + n)
        signs = np.where(n < m, (-1.0) ** m, 1.0)
        logs = (gammaln(2 * first + 1) - gammaln(a + 1) - gammaln(b + 1)) / 2
        logs = logs + a * np.log(np.sin(theta / 2)) + b * np.log(np.cos(theta / 2))
        table, x = np.zeros((self.starts[-1] // 2, len(theta))), np.cos(theta)
        before, here, down = np.zeros_like(logs), np.zeros_like(logs), 0.0 * m
        places = {ell: index for index, ell in enumerate(self.ell.tolist())}
        for ell in range(abs(n), self.ell[-1] + 1):
            starting = first[:, 0] == ell
            here[starting] = signs[starting]
            if (index := places.get(ell)) is not None:
                norm = math.sqrt((2 * ell + 1) * self.strides[index] / (4 * math.pi))
                rows = slice(*self.starts[index : index + 2] // 2)
                table[rows] = norm * (here * np.exp(logs))[: self._orders[index]]
            if ell % 16 == 0:  # a step multiplies it by less than 1e15
                sizes = np.maximum(np.abs(here), 1)
                before, here, logs = before / sizes, here / sizes, logs + np.log(sizes)
            up = np.sqrt(((ell + 1.0) ** 2 - m**2).clip(1) * ((ell + 1) ** 2 - n**2))
            up /= ell + 1
            middle = (2 * ell + 1) * (x - m * n / max(ell * (ell + 1), 1))
            before, here, down = here, (middle * here - down * before) / up, up
        return table


def directions(theta: Array, phi: Array) -> Array:
    """Unit vectors, as rows."""
    sine = np.sin(theta)
    return np.column_stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])
