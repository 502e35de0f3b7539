"""Draw the modes of a periodic field at a fixed ξ0, with importance weights.

A plain simulation leaves the tails of ξ0 nearly empty. But given ξ0, the modes have the
same distribution for the means μ_n as for any means m_n, 1/m_n = 1/μ_n + t. So
each bin draws P_n = m_n E_n, with Σ m_n equal to its own ξ0, and rescales the K largest
modes to make the sum exact. If those must add up to R, and ρ = Σ E_n / Σ P_n over them,
the weight that corrects for the rescaling is

    w = R^(K-1) ρ^K exp(-ρ R),  and zero if R <= 0.

Every K is exact. The weights scatter least for the K that maximises (Σ_{n<=K} m_n)² / K.

A mode of shape g counts as g modes of the same mean, and its E_n is their sum.
"""

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.bundle.fiducial import N_BINS
from qg_likelihood.maths.gamma_sums import saddle_means

_EDGE = 25.0  # the outer bins lie this far down in log probability, about 7σ


def xi0_bins(mode_means: Array, shapes: Array) -> Array:
    """Values of ξ0, evenly spaced in log ξ0, that span its distribution."""
    mean = shapes @ mode_means
    scatter = float(np.sqrt(shapes @ (mode_means / mean) ** 2))
    steps = np.geomspace(min(1e-3, scatter / 4), 1, 24)
    xi0 = mean * np.exp(np.append(-(_EDGE + 2) * steps[::-1], 4 * steps))
    ratio = saddle_means(xi0, mode_means, shapes) / mode_means
    depth = (ratio - 1 - np.log(ratio)) @ shapes  # Chernoff's bound on each tail
    sigmas = np.sqrt(depth) * np.sign(xi0 - mean)
    low, high = np.interp(np.sqrt(_EDGE) * np.array([-1, 1]), sigmas, np.log(xi0))
    return np.exp(np.linspace(low, high, N_BINS))


class ModesAtFixedXi0:
    """Turns one set of unit exponentials into weighted modes for each value of ξ0.

    `mode_means` must be positive and in descending order.
    """

    def __init__(self, xi0: Array, mode_means: Array, shapes: Array) -> None:
        self.xi0, self.shapes = xi0, shapes
        self.means = saddle_means(xi0, mode_means, shapes)
        rank = shapes.cumsum()
        last = np.argmax((self.means * shapes).cumsum(axis=1) / np.sqrt(rank), axis=1)
        self._count, self._k = last + 1, rank[last, None]
        rescaled = rank <= self._k
        self._sums = np.stack([rescaled, self.means * rescaled, self.means * ~rescaled])
        self._typical_remainder = self._sums[1] @ shapes[:, None]

    def draw(self, exponentials: Array) -> tuple[Array, Array]:
        """From E[mode, draw], return P[bin, mode, draw] and weights[bin, draw]."""
        sum_e, sum_rescaled, sum_others = self._sums @ exponentials
        remainder = self.xi0[:, None] - sum_others
        possible = remainder > 0
        remainder = np.where(possible, remainder, self._typical_remainder)
        scale = remainder / sum_rescaled
        modes = self.means[:, :, None] * exponentials
        for bin_modes, count, bin_scale in zip(modes, self._count, scale, strict=True):
            bin_modes[:count] *= bin_scale
        # In terms of τ = ρ R / K, which is near 1, the weight cannot overflow.
        tau = scale * sum_e / self._k
        weights = np.exp(self._k * (np.log(tau) - tau + 1)) * (
            self._typical_remainder / remainder
        )
        return modes, weights * possible
