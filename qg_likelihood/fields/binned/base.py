"""The family of fields with any bins, each of them linear in the spectra of tracers."""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import (
    Array,
    Flags,
    Indices,
    as_finite,
    in_row_blocks,
    read_only,
)
from qg_likelihood.errors import InputError
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.binned.bins import Bins
from qg_likelihood.fields.binned.response import Grouping, Response
from qg_likelihood.fields.binned.scatter import Scatter
from qg_likelihood.maths.wishart import Bands, correlations

#: Beyond so many times its `extent`, only a long and thin survey has any pairs.
LONGEST_BIN = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class BinnedField(SpectralField):
    """A survey's bins. A theory fills ξ by `statistics`, `pairs` and `bin_edges`.

    `wavenumbers` run through the same k for each pair of tracers in turn: 11, 12, .., 22.

    Attributes
    ----------
    table, pivot
        The rows of the calibration's ``table`` spectrum, and the k that its tilt is about.
    """

    table: Array | None = None
    pivot: float | None = None

    def __post_init__(self) -> None:
        # A cut field is a copy. It shares with the whole one what is costly to compute.
        options.set_frozen(self, _whole=self, _kept=np.arange(len(self.all_bins)))
        if self.table is not None:
            options.set_frozen(self, table=read_only(as_finite(self.table, "table").copy()))

    @property
    @abstractmethod
    def all_bins(self) -> Bins:
        """The entries before any cut."""

    @property
    @abstractmethod
    def noise_powers(self) -> Array:
        """The noise of each tracer: one number, or one for each node."""

    @abstractmethod
    def _centres(self, edges: Array) -> Array:
        """The mean separation of the pairs in each bin."""

    @abstractmethod
    def _respond(self, shapes: Bins) -> Response:
        """The response of each of these distinct bins."""

    @abstractmethod
    def _white_overlap(self, shapes: Bins) -> Array | None:
        """Σ kernel × kernel / dof over all modes up to infinite k, if there are such."""

    @property
    def positions(self) -> Indices:
        return vars(self)["_kept"]

    @cached_property
    def bins(self) -> Bins:
        """The entries in use."""
        return self.all_bins[self.positions]

    @property
    def statistics(self) -> np.ndarray:
        """The name of each entry's statistic, such as ``xi_plus``."""
        return self.bins.statistics

    @property
    def pairs(self) -> Indices:
        """The two tracers of each entry, counted from 1, the lower first."""
        return self.bins.pairs

    @property
    def bin_edges(self) -> Array:
        """The lower and the upper edge of each entry."""
        return self.bins.edges

    @cached_property
    def separations(self) -> Array:
        return read_only(self._centres(self.bin_edges))

    @property
    def n_tracers(self) -> int:
        """How many tracers there are."""
        return len(self.noise_powers)

    @cached_property
    def wavenumbers(self) -> Array:
        return read_only(np.tile(self._response.nodes, self._pair_index.max() + 1))

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        pairs = np.array(np.triu_indices(self.n_tracers)) + 1
        first, second = pairs.repeat(len(self._response.nodes), axis=1)
        first.flags.writeable = second.flags.writeable = False
        return {"tracer1": first, "tracer2": second}

    def cut(self, kept: Flags | Indices) -> Self:
        """The same field with only these of its entries."""
        whole = vars(self)["_whole"]
        shared = {k: v for k, v in vars(whole).items() if k not in ("bins", "separations")}
        result = object.__new__(type(self))
        options.set_frozen(result, **shared | {"_kept": self.positions[kept]})
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the options, without the kernels that were computed from them."""
        return _rebuilt, (type(self), self.to_options(), self.positions)

    def to_options(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        own = sorted(values, key=lambda name: name in ("table", "pivot"))
        return {"kind": self.kind} | {k: values[k] for k in own if values[k] is not None}

    def expected_xi(self, mode_powers: Array) -> Array:
        by_shape = self._by_pair(mode_powers) @ self._response.weights.T
        first, second = self.pairs.T - 1
        return by_shape[..., self._pair_index[first, second], self._shape_of_entries]

    def physical(self, mode_powers: Array) -> Flags:
        cross = self.labels["tracer1"] != self.labels["tracer2"]
        return np.isfinite(mode_powers) & (cross | (mode_powers >= 0))

    def usable(self, mode_powers: Array) -> Flags:
        def least(rows: Array) -> Array:
            physical = np.asarray(self.physical(rows).all(axis=-1, keepdims=True))
            lowest = self.least_eigenvalues(np.where(physical, rows, 0.0))
            return np.where(physical, lowest.min(axis=-1, keepdims=True), -np.inf)

        rows = 2**22 // len(self.wavenumbers)
        return in_row_blocks(least, mode_powers, rows=rows)[..., 0] > -0.01

    def least_eigenvalues(self, mode_powers: Array) -> Array:
        """Of the tracers' correlation matrix at each k. No real field has one below 0."""
        total = np.moveaxis(self._with_noise(self._by_pair(mode_powers)), -1, -3)
        return np.asarray(np.linalg.eigvalsh(correlations(total)[0])[..., 0], np.float64)

    def distances(self, xi: Array, fiducial: Array) -> dict[str, float]:
        """|log ξ / ξ(fiducial)| of the median bin."""
        ratios = np.abs(xi[fiducial != 0] / fiducial[fiducial != 0])
        typical = np.median(ratios) if len(ratios) else 1.0
        return {"amplitude": abs(float(np.log(max(typical, 1e-300))))}

    def variances(self, mode_powers: Array) -> Array:
        """The diagonal of `covariance`."""
        result = np.empty(self.size)
        for rows in self.bins.blocks().values():
            result[rows] = self.cut(rows).covariance(mode_powers).diagonal()
        return result

    def covariance(self, mode_powers: Array) -> Array:
        """The covariance of ξ for a Gaussian field with one spectrum, counting modes."""
        fine = self._response.fine_bands
        total = self._bands(fine, mode_powers).covariance()
        overlap = self._white_overlap(self._shapes[0])
        if overlap is None:
            return total
        # White noise goes on beyond the last shell, and has a closed form.
        noise = self._bands(fine, np.zeros_like(mode_powers))
        first, second = (column[:, None] for column in noise.pairs.T)
        pairings = (
            1.0 * ((first == first.T) & (second == second.T)) * (1 + (first == second))
        )
        product = self.noise_powers[first, 0] * self.noise_powers[second, 0]
        exact = overlap[np.ix_(noise.rows, noise.rows)] * pairings * product
        return total - noise.covariance() + exact

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        rows = mode_powers.reshape(-1, mode_powers.shape[-1])
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        xi = np.empty((len(rows), self.size))
        for index, powers in enumerate(distinct):
            same = which.ravel() == index
            try:
                scatter = Scatter(self, powers, self.covariance(powers))
            except (np.linalg.LinAlgError, ValueError):
                raise InputError(
                    "this spectrum has too few modes with power to fill the bins. Add "
                    "noise to the field, or use fewer bins."
                ) from None
            xi[same] = scatter.simulate(rows[same], rng)
        return xi.reshape(*mode_powers.shape[:-1], self.size)

    def bands(self, mode_powers: Array) -> Bands:
        """The bands of modes behind ξ. For a batch of powers, `spectra` is a batch."""
        return self._bands(self._response.bands, mode_powers)

    def _bands(self, grouping: Grouping, mode_powers: Array) -> Bands:
        spectra = self._with_noise(self._by_pair(mode_powers))
        if grouping.means is not None:
            spectra = spectra @ grouping.means
        rows, pairs = self._shape_of_entries, self.pairs - 1
        return Bands(grouping.kernels, rows, pairs, grouping.dof, spectra)

    def _with_noise(self, by_pair: Array) -> Array:
        noise = np.eye(self.n_tracers)[..., None] * self.noise_powers
        return by_pair[..., self._pair_index, :] + noise

    def _by_pair(self, mode_powers: Array) -> Array:
        count, nodes = self._pair_index[-1, -1] + 1, len(self._response.nodes)
        return mode_powers.reshape(*mode_powers.shape[:-1], count, nodes)

    @cached_property
    def _pair_index(self) -> Indices:
        index = np.zeros((self.n_tracers, self.n_tracers), dtype=np.intp)
        first, second = np.triu_indices(self.n_tracers)
        index[first, second] = index[second, first] = np.arange(len(first))
        return index

    @cached_property
    def _shapes(self) -> tuple[Bins, Indices]:
        return self.all_bins.shapes()

    @property
    def _shape_of_entries(self) -> Indices:
        return self._shapes[1][self.positions]

    @cached_property
    def _response(self) -> Response:
        whole = vars(self)["_whole"]
        return self._respond(self._shapes[0]) if whole is self else whole._response

    @property
    def _table_range(self) -> tuple[float, float] | None:
        return None if self.table is None else (self.table[0, 0], self.table[-1, 0])


def _rebuilt(kind: type[BinnedField], block: dict[str, Any], kept: Indices) -> BinnedField:
    return kind(**{key: value for key, value in block.items() if key != "kind"}).cut(kept)
