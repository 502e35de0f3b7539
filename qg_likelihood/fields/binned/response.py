"""How each bin responds to the modes: its mean, its covariance, and the bands."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qg_likelihood._support.arrays import Array, Indices

#: The spectrum is sampled this finely in log k, and is interpolated by cubics between.
_NODE_SPACING = 0.02
#: The relative width of a band, unless it needs more to reach `_FEWEST_MODES`.
_BAND_WIDTH = 0.05
_FEWEST_MODES = 0.3
_LUMPED_MODES = 0.01
#: Shapes of bin times shells: the size of the largest array.
MOST_KERNEL_VALUES = 2**26


class Shells(NamedTuple):
    """Thin shells of modes, such as single multipoles.

    The mean of a bin is Σ kernel × P. The measured power of a shell has `dof` real
    degrees of freedom, and the bin takes it with the same kernel.
    """

    k: Array
    dof: Array
    kernels: Array


class Grouping(NamedTuple):
    """Bands, with a kernel for each shape of bin.

    `means` turn P at the nodes into P of the bands. None if the nodes are the bands.
    """

    kernels: Array
    dof: Array
    means: Array | None


@dataclass(frozen=True, eq=False)
class Response:
    """The response of each shape of bin. `weights` turn P at the `nodes` into its mean."""

    nodes: Array
    weights: Array
    bands: Grouping
    shells: Shells | None = None
    interpolation: sparse.csr_array | None = None

    @classmethod
    def of_shells(
        cls, shells: Shells, breaks: tuple[float, float] | None, taper: bool
    ) -> "Response":
        """`breaks` enclose a range beyond which a spectrum may jump to zero.

        With `taper`, the mean rolls off over the upper half of k, so that it does not ring.
        """
        nodes, interpolation = _interpolation(shells.k, breaks)
        rolled = np.sin(np.pi * np.minimum(1 - shells.k / shells.k[-1], 0.5)) ** 2
        window = sparse.diags_array(rolled if taper else np.ones(len(rolled)))
        weights = shells.kernels @ (window @ interpolation)
        starts = _band_starts(shells, _FEWEST_MODES)
        bands = Grouping(
            np.add.reduceat(shells.kernels, starts, axis=1),
            np.add.reduceat(shells.dof, starts),
            _means(shells, starts, interpolation),
        )
        return cls(shells.k[nodes], weights, bands, shells, interpolation)

    @cached_property
    def fine_bands(self) -> Grouping:
        """Stand-ins for bands, of one mode each, whose covariance is that of the shells.

        A band's mean kernel misses what oscillates within it. The leading singular
        vectors of its shells' kernels do not.
        """
        if self.shells is None:
            return self.bands
        shells, starts = self.shells, _band_starts(self.shells, 0.0)
        # Waves far longer than the survey act as one, or a red spectrum's would diverge.
        lumped = int(np.searchsorted(shells.dof.cumsum(), _LUMPED_MODES))
        starts = np.unique([0, *starts[starts >= lumped]])
        root = 1 / np.sqrt(shells.dof)
        norm = np.sqrt(np.einsum("ij,ij,j->i", shells.kernels, shells.kernels, root**2))
        columns = []
        for start, end in pairwise([*starts, len(root)]):
            block = shells.kernels[:, start:end] * root[start:end] / norm[:, None]
            if start < lumped:
                weights = np.sqrt(shells.dof[start:end] / shells.dof[start:end].sum())
                block = block @ weights[:, None]
            elif block.shape[1] > len(block):
                squares, vectors = np.linalg.eigh(block @ block.T)
                kept = squares > 1e-8 * squares[-1]
                block = vectors[:, kept] * np.sqrt(squares[kept])
            columns.append(block * norm[:, None])
        counts = [block.shape[1] for block in columns]
        means = _means(shells, starts, self.interpolation)
        return Grouping(
            np.hstack(columns), np.ones(sum(counts)), means.repeat(counts, axis=1)
        )


def _band_starts(shells: Shells, fewest: float) -> Indices:
    total, starts = np.append(0, shells.dof.cumsum()), [0]
    while True:
        wide = np.searchsorted(shells.k, shells.k[starts[-1]] * (1 + _BAND_WIDTH))
        full = np.searchsorted(total, total[starts[-1]] + fewest, side="right")
        if (start := int(max(wide, full))) >= len(shells.k):
            return np.array(starts)
        starts.append(start)


def _means(shells: Shells, starts: Indices, interpolation: sparse.csr_array) -> Array:
    """From P at the nodes to its mean over the modes of each band."""
    count = len(shells.k)
    sums = sparse.csr_array((shells.dof, np.arange(count), np.append(starts, count)))
    return (sums @ interpolation).toarray().T / np.add.reduceat(shells.dof, starts)


def _interpolation(
    k: Array, breaks: tuple[float, float] | None
) -> tuple[Indices, sparse.csr_array]:
    """Which shells are nodes, and the matrix from values there to values at all."""
    cuts = [] if breaks is None else [(k < breaks[0]).sum(), (k <= breaks[1]).sum()]
    nodes, blocks = [], []
    for start, end in pairwise(np.unique([0, *cuts, len(k)])):
        x = np.log(k[start:end])
        wanted = np.searchsorted(x, np.arange(x[0], x[-1], _NODE_SPACING))
        chosen = np.unique([0, *wanted, len(x) - 1])
        nodes.append(start + chosen)
        blocks.append(_cubic(x, x[chosen]))
    return np.concatenate(nodes), sparse.csr_array(sparse.block_diag(blocks))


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
