"""The theory's ξ from the data block of a CosmoSIS pipeline.

The layouts are those of cosmosis-standard-library (likelihood/2pt). Angles are in radians.
The bins of sources and of lenses each count from 1, and in γ_t the lens comes first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from qg_likelihood._support.arrays import Array, Indices, is_increasing
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.bins import statistic_named
from qg_likelihood.readers.surveys.cuts import sample_bins

_SECTIONS = {
    "xi_plus": "shear_xi_plus",
    "xi_minus": "shear_xi_minus",
    "gamma_t": "galaxy_shear_xi",
    "w": "galaxy_xi",
}
_SAME_EDGE = 2e-3  # in ln θ: edges that were copied with three or four digits
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # exact to rounding within a bin


class _Correlation(NamedTuple):
    """The `entries` of one statistic and pair, and the ways that CosmoSIS may name it."""

    statistic: str
    orders: list[tuple[int, int]]
    entries: Indices


class SectionsTheory:
    """ξ from ``shear_xi_plus``, ``shear_xi_minus``, ``galaxy_shear_xi`` and ``galaxy_xi``.

    Each name ends in ``_SUFFIX`` if there is a `suffix`.
    """

    def __init__(self, in_use: AngularField, suffix: str = "") -> None:
        self._field, self._ending = in_use, f"_{suffix}" if suffix else ""
        self._correlations = list(_correlations(in_use))
        self._matrices: dict[tuple[int, bytes], Array] = {}

    def __call__(self, block: Any) -> Array:
        xi = np.empty(self._field.size)
        for number, wanted in enumerate(self._correlations):
            section = _SECTIONS[wanted.statistic] + self._ending
            names = [f"bin_{i}_{j}" for i, j in wanted.orders]
            name = next((name for name in names if block.has_value(section, name)), None)
            if name is None:
                raise InputError(
                    f"the data block has no {section}/{names[0]}. Put this module after "
                    f"the one that computes it, such as cl_to_xi; or set `suffix`; or "
                    f"leave {self._field.bins.describe_block(wanted.entries[0])} out."
                )
            averaged = block.has_value(section, "bin_avg") and block[section, "bin_avg"]
            angles = np.asarray(block[section, "theta_edges" if averaged else "theta"])
            if (key := (number, angles.tobytes())) not in self._matrices:
                to_bins = self._same_bins if averaged else self._averages
                self._matrices[key] = to_bins(angles, wanted.entries, section)
            matrix = self._matrices[key]
            used = matrix.any(axis=0)  # a transform may be NaN far outside the bins
            xi[wanted.entries] = matrix[:, used] @ np.asarray(block[section, name])[used]
        return xi

    def _same_bins(self, edges: Array, entries: Indices, section: str) -> Array:
        """The matrix that picks each entry from the pipeline's own averages."""
        theirs = np.column_stack([edges[:-1], edges[1:]])
        ours = self._field.bin_edges[entries] * self._field.radians
        same = np.isclose(ours[:, None], theirs, _SAME_EDGE, 0).all(axis=-1)
        if (lacking := same.sum(axis=1) != 1).any():
            raise InputError(
                f"{section} is averaged over other bins than the bundle's "
                f"{self._describe(entries[lacking][0])}. Give cl_to_xi the same edges."
            )
        return np.asarray(same, np.float64)

    def _averages(self, theta: Array, entries: Indices, section: str) -> Array:
        """The matrix from ξ at `theta` to ∫ ξ sin θ dθ / ∫ sin θ dθ over each bin.

        ξ is a cubic spline in ln θ. One angle in each bin is taken to stand for that bin.
        """
        low, high = self._field.bin_edges[entries].T[..., None] * self._field.radians
        inside = (low <= theta) & (theta < high)
        if (inside.sum(axis=1) == 1).all():
            return inside.astype(np.float64)
        nodes = low + (high - low) * (1 + _NODES) / 2
        lacking = (nodes[:, 0] < theta[0]) | (nodes[:, -1] > theta[-1])
        if lacking.any() or not is_increasing(theta):
            first, last = theta[[0, -1]] / self._field.radians
            raise InputError(
                f"the angles of {section} go from {first:.4g} to {last:.4g}, and must rise "
                f"through all of {self._describe(entries[lacking.argmax()])}. Widen them, "
                f"or set bin_avg = T in cl_to_xi."
            )
        # A spline feels a point a few places away, and each further place 3.7 times less.
        start, stop = np.searchsorted(theta, [low.min(), high.max()]) + np.array([-4, 4])
        near = np.flatnonzero(theta > 0)
        near = near[(start <= near) & (near < stop)]
        basis = CubicSpline(np.log(theta[near]), np.eye(len(near)))(np.log(nodes))
        weights = _WEIGHTS * np.sin(nodes)
        matrix = np.zeros(inside.shape)
        matrix[:, near] = np.einsum("bn,bnt->bt", weights / weights.sum(1)[:, None], basis)
        return matrix

    def _describe(self, entry: int) -> str:
        return f"{self._field.bins.describe(entry)} {self._field.unit}"


@dataclass
class VectorTheory:
    """ξ from the vector that ``2pt_like`` leaves, whose own likelihood is then set to 0.

    `name` is that module's ``like_name``. Its rows are matched by their labels.
    """

    in_use: AngularField
    name: str
    _rows: Indices | None = field(default=None, init=False)

    def __call__(self, block: Any) -> Array:
        theory = self._column(block, "theory")
        if self._rows is None:
            self._rows = self._match(block, len(theory))
        block["likelihoods", f"{self.name}_like"] = 0.0
        return np.asarray(theory[self._rows], np.float64)

    def _column(self, block: Any, label: str) -> np.ndarray:
        if not block.has_value("data_vector", key := f"{self.name}_{label}"):
            raise InputError(
                f"the data block has no data_vector/{key}, which 2pt_like writes unless "
                f"likelihood_only = T. Unset that, or use theory = pipeline."
            )
        return np.atleast_1d(block["data_vector", key])

    def _match(self, block: Any, count: int) -> Indices:
        """The row of each entry: that of its statistic and pair whose angle it holds."""
        labels = [self._column(block, key) for key in ("name", "bin1", "bin2", "angle")]
        if any(len(column) != count for column in labels):
            raise InputError(
                f"data_vector/{self.name}_theory is not labelled row by row, as after "
                f"MOPED or before CosmoSIS 3.20. Use theory = pipeline."
            )
        tables, first, second, angles = labels
        statistics = np.array([statistic_named(str(table)) or "" for table in tables])
        rows = np.empty(self.in_use.size, np.intp)
        for wanted in _correlations(self.in_use):
            paired = np.any([(first == i) & (second == j) for i, j in wanted.orders], 0)
            edges = self.in_use.bin_edges[wanted.entries] * self.in_use.radians
            held = (edges[:, :1] <= angles) & (angles < edges[:, 1:])
            held &= paired & (statistics == wanted.statistic)
            for entry, found in zip(wanted.entries, held.sum(axis=1), strict=True):
                if found != 1:
                    raise InputError(
                        f"data_vector/{self.name}_theory ({', '.join(np.unique(tables))}) "
                        f"has {found} values for {self.in_use.bins.describe(entry)} "
                        f"{self.in_use.unit}, and needs one. Leave that bin out with "
                        f"`cuts`, or use theory = pipeline."
                    )
            rows[wanted.entries] = held.argmax(axis=1)
        if unused := sorted(set(range(count)) - set(rows)):
            logger.warning(
                f"{len(unused)} of the {count} values of {self.name}_like, in "
                f"{', '.join(np.unique(tables[unused]))}, are in no likelihood now."
            )
        return rows


def _correlations(in_use: AngularField) -> Iterator[_Correlation]:
    numbers = {n: own for spin in (0, 2) for own, n in sample_bins(spin, in_use).items()}
    for (statistic, *pair), entries in in_use.bins.blocks().items():
        first, second = sorted(pair, key=lambda tracer: in_use.tracers[tracer - 1].spin)
        bins = numbers[first], numbers[second]
        orders = [bins] if statistic == "gamma_t" else [bins, bins[::-1]]
        yield _Correlation(statistic, orders, entries)
