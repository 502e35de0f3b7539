"""From thin shells of modes to each bin's mean, and to the bands behind its scatter."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices
from qg_likelihood.maths.quadratic_forms import SurveyModes
from qg_likelihood.maths.wick import Products

#: The spectrum is sampled this finely in log k, and is interpolated by cubics between.
_NODE_SPACING = 0.02
#: The relative width of a band. Across it, P ∝ k⁻³ is within 8% of its mean.
BAND_WIDTH = 0.05
#: A band of so many modes has a skewness, √(8/ν), below 0.05. It counts as Gaussian.
_MANY_MODES = 3200
#: Distinct bins times shells: the size of the largest array.
MOST_KERNEL_VALUES = 2**26
#: Bands times bins squared. Beyond this, the bands are made wider.
MOST_BAND_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Response:
    """The mean of each distinct bin: (`weights` + `constraint`) @ P + `offset` × noise.

    P is the spectrum at the `nodes`. The last two terms are the integral constraint: what
    ξ loses when the survey's own mean is taken out of the data.
    """

    nodes: Array
    weights: Array
    constraint: Array
    offset: Array

    @classmethod
    def plain(cls, nodes: Array, weights: Array) -> "Response":
        """Without a constraint."""
        return cls(nodes, weights, np.zeros_like(weights), np.zeros(len(weights)))


class Shells(NamedTuple):
    """Thin shells of modes, such as single multipoles.

    The mean of a bin is Σ kernel × P, where P is `interpolation` @ (P at the nodes). The
    measured power of a shell has `dof` real degrees of freedom.
    """

    k: Array
    dof: Array
    kernels: Array
    interpolation: sparse.csr_array

    def weights(self, taper: bool) -> Array:
        """[bin, node]. A `taper` over the upper half of k keeps the sum from ringing."""
        rolled = roll_off(self.k / self.k[-1], 0.5, 1.0)
        window = sparse.diags_array(rolled if taper else np.ones(len(rolled)))
        return self.kernels @ (window @ self.interpolation)

    def band_starts(self, width: float = BAND_WIDTH) -> Indices:
        """The first shell of each band.

        A band has at least one mode: all waves longer than the survey act as one.
        """
        most = max(MOST_BAND_VALUES // len(self.kernels) ** 2, 1)
        width = max(width, (self.k[-1] / self.k[0]) ** (1 / most) - 1)
        total, starts = np.append(0, self.dof.cumsum()), [0]
        while True:
            wide = np.searchsorted(self.k, self.k[starts[-1]] * (1 + width))
            full = np.searchsorted(total, total[starts[-1]] + 0.999)  # 1, rounded
            if (start := int(max(wide, full, starts[-1] + 1))) >= len(self.k):
                return np.array(starts)
            starts.append(start)

    def bands(self, starts: Indices) -> SurveyModes:
        """The shells as bands of independent modes, for one footprint.

        The variance of a band, Σ a a′ / ν over its shells, is more than that of its summed
        kernel a, since kernels oscillate within it. The excess is its Gaussian part.
        """
        dof = np.add.reduceat(self.dof, starts)
        kernels = np.add.reduceat(self.kernels, starts, axis=1)
        kernels[:, dof > _MANY_MODES] = 0.0
        within = np.empty((len(starts), len(kernels), len(kernels)))
        for band, (start, end) in enumerate(pairwise([*starts, len(self.k)])):
            own = self.dof[start:end]
            rest = self.kernels[:, start:end] - np.outer(kernels[:, band], own / dof[band])
            within[band] = (rest / own) @ rest.T
        signal = band_sums(self.dof, starts, self.interpolation) / dof[:, None]
        noise = np.ones((1, len(dof)))
        products = Products(signal=signal[None, None], noise=noise, within=within)
        return SurveyModes(kernels=kernels, dof=dof, gaussian=products)


def white_tail(whole: Array, counted: Array, signal: Array, noise: Array) -> SurveyModes:
    """One Gaussian band for all modes beyond the last shell, where the power is white.

    `whole` is Σ a a′ / ν up to infinite k, which has a closed form, and `counted` is that
    over the shells. `signal` and `noise` are those of `Products`, without the band's axis.
    """
    scale = np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))
    values, vectors = np.linalg.eigh((whole - counted) / scale)
    within = (vectors * values.clip(0)) @ vectors.T * scale
    products = Products(
        signal=signal[:, :, None], noise=noise[:, None], within=within[None]
    )
    return SurveyModes(kernels=np.zeros((len(whole), 1)), dof=np.ones(1), gaussian=products)


def band_sums(weights: Array, starts: Indices, rows: sparse.csr_array) -> Array:
    """The weighted sum of the rows from each start to the next."""
    count, first = len(weights), starts[0]
    layout = weights[first:], np.arange(first, count), np.append(starts, count) - first
    sums = sparse.csr_array(layout, (len(starts), count))
    return (sums @ rows).toarray()


def roll_off(x: np.ndarray, start: float, end: float) -> Array:
    """1 up to `start`, and then a cosine down to 0 at `end`."""
    return np.sin(np.pi / 2 * ((end - x) / (end - start)).clip(0, 1)) ** 2


def interpolate(
    k: Array, breaks: tuple[float, float] | None
) -> tuple[Array, sparse.csr_array]:
    """Nodes among these k, and the matrix from values there to values at all.

    `breaks` enclose a range beyond which a spectrum may jump to zero.
    """
    cuts = [] if breaks is None else [(k < breaks[0]).sum(), (k <= breaks[1]).sum()]
    nodes, blocks = [], []
    for start, end in pairwise(np.unique([0, *cuts, len(k)])):
        x = np.log(k[start:end])
        wanted = np.searchsorted(x, np.arange(x[0], x[-1], _NODE_SPACING))
        chosen = np.unique([0, *wanted, len(x) - 1])
        nodes.append(start + chosen)
        blocks.append(_cubic(x, x[chosen]))
    return k[np.concatenate(nodes)], sparse.csr_array(sparse.block_diag(blocks))


def _cubic(x: Array, nodes: Array) -> sparse.csr_array:
    """Lagrange's weights for the four nodes around each x."""
    order = min(4, len(nodes))
    first = (np.searchsorted(nodes, x) - order // 2).clip(0, len(nodes) - order)
    columns = first[:, None] + np.arange(order)
    near, weights = nodes[columns].T, np.ones((order, len(x)))
    for i, j in np.argwhere(~np.eye(order, dtype=bool)):
        weights[i] *= (x - near[j]) / (near[i] - near[j])
    pointers = order * np.arange(len(x) + 1)
    return sparse.csr_array(
        (weights.T.ravel(), columns.ravel(), pointers), (len(x), len(nodes))
    )
