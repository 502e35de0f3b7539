"""The family of fields with any bins, each of them linear in the spectra of tracers."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import Any, Self, TypeVar

import numpy as np

from qg_likelihood._support import options
from qg_likelihood._support.arrays import (
    Array,
    Flags,
    Indices,
    as_finite,
    read_only,
)
from qg_likelihood.fields.base import SpectralField
from qg_likelihood.fields.binned.bins import BinMatrices, Bins
from qg_likelihood.fields.binned.response import Response
from qg_likelihood.maths.matching import LinearMap, Matched
from qg_likelihood.maths.quadratic_forms import (
    Distribution,
    QuadraticForms,
    SurveyModes,
)
from qg_likelihood.maths.wick import Entries, pair_rows

#: A mean that moves by more than so many σ, unless it is modelled, gets a warning.
NOTABLE_SHIFT = 0.3
#: Beyond so many times its `extent`, only a long and thin survey has any pairs.
LONGEST_BIN = 2.0
#: A correlation may exceed 1 by so much, as it does where a table is interpolated.
_EXCESS = 0.01

Value = TypeVar("Value")


def before_cuts(compute: Callable[[Any], Value]) -> "cached_property[Value]":
    """A cached property that no cut changes, so that a cut field takes the whole one's."""

    @wraps(compute)
    def shared(field: Any) -> Value:
        whole = vars(field).get("_whole")
        return compute(field) if whole is None else getattr(whole, compute.__name__)

    return cached_property(shared)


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
        options.set_frozen(self, _kept=np.arange(len(self.all_bins)))
        if self.table is not None:
            options.set_frozen(self, table=read_only(as_finite(self.table, "table").copy()))

    @property
    @abstractmethod
    def all_bins(self) -> Bins:
        """The entries before any cut."""

    @property
    @abstractmethod
    def noise_powers(self) -> Array:
        """The white noise of each tracer."""

    @abstractmethod
    def _centres(self, edges: Array) -> Array:
        """The mean separation of the pairs in each bin."""

    @abstractmethod
    def _respond(self) -> Response:
        """The mean of each of the `matrices`."""

    @abstractmethod
    def _find_modes(self, fiducial: Array | None) -> SurveyModes:
        """The modes behind each of the `matrices`, for spectra[pair, node] like these."""

    @property
    def footprints(self) -> Indices:
        """A number for each tracer, shared by those that were observed alike."""
        return np.zeros(self.n_tracers, dtype=np.intp)

    @property
    def has_mask(self) -> bool:
        """Whether the survey's shape is known, and not only its size."""
        return False

    @before_cuts
    def matrices(self) -> BinMatrices:
        """The distinct matrices of `all_bins`."""
        return BinMatrices.of(self.all_bins, self.footprints)

    @property
    def spins(self) -> Indices:
        """The spin of each tracer."""
        return np.zeros(self.n_tracers, dtype=np.intp)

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
        return read_only(np.tile(self._nodes, self._pair_index.max() + 1))

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        pairs = np.array(np.triu_indices(self.n_tracers)) + 1
        first, second = pairs.repeat(len(self._nodes), axis=1)
        first.flags.writeable = second.flags.writeable = False
        return {"tracer1": first, "tracer2": second}

    def cut(self, kept: Flags | Indices) -> Self:
        """The same field with only these of its entries."""
        result = replace(self)
        options.set_frozen(result, _whole=self._uncut, _kept=self.positions[kept])
        return result

    def prepare(self, mode_powers: Array) -> None:
        """Compute the scatter, unless it is known, to be best near this fiducial."""
        if "_modes" not in vars(whole := self._uncut):
            options.set_frozen(whole, _modes=whole._find_modes(self._by_pair(mode_powers)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the options, and what was costly to compute from them."""
        known = self.costly_arrays() if "_response" in vars(self._uncut) else {}
        return _rebuilt, (type(self), self.to_options(), known, self.positions)

    def to_options(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        own = sorted(values, key=lambda name: name in ("table", "pivot"))
        return {"kind": self.kind} | {k: values[k] for k in own if values[k] is not None}

    def costly_arrays(self) -> dict[str, Array]:
        known = "_modes" in vars(self._uncut)
        return vars(self._response) | (self._modes.arrays() if known else {})

    def adopt(self, arrays: Mapping[str, Array]) -> None:
        """The modes of format 4 were another model's, and are computed again."""
        if arrays:
            own = {f.name: as_finite(arrays[f.name], f.name) for f in fields(Response)}
            options.set_frozen(self._uncut, _response=Response(**own))
        if "gaussian.noise" in arrays:
            options.set_frozen(self._uncut, _modes=SurveyModes.from_arrays(arrays))

    def expected_xi(self, mode_powers: Array) -> Array:
        return self._at_entries(mode_powers, self._weights) + self._noise_offset

    def integral_constraint(self, mode_powers: Array) -> Array:
        """The part of `expected_xi` that is due to the removal of a mean or a dipole."""
        return self._at_entries(mode_powers, self._response.constraint) + self._noise_offset

    def physical(self, mode_powers: Array) -> Flags:
        cross = self.labels["tracer1"] != self.labels["tracer2"]
        return np.isfinite(mode_powers) & (cross | (mode_powers >= 0))

    def usable(self, mode_powers: Array) -> Flags:
        rows = mode_powers.reshape(-1, mode_powers.shape[-1])
        flags = [
            self.physical(row).all() and self.allows_cross_spectra(row) for row in rows
        ]
        return np.array(flags, dtype=bool).reshape(mode_powers.shape[:-1])

    def allows_cross_spectra(self, mode_powers: Array) -> bool:
        """Whether the tracers, with their noise, have a covariance at every k."""
        try:
            if self.n_tracers > 1:
                np.linalg.cholesky(self._correlations(mode_powers))
        except np.linalg.LinAlgError:
            return False
        return True

    def why_not_usable(self, mode_powers: Array) -> str:
        """A sentence on one spectrum that is not `usable`."""
        if not (physical := self.physical(mode_powers)).all():
            k = self.wavenumbers[physical.argmin()]
            return f"at k={k:g}, the spectrum is negative or not finite."
        least = np.linalg.eigvalsh(self._correlations(mode_powers))[:, 0]
        return (
            f"at k={self.wavenumbers[least.argmin()]:g}, the cross spectra are larger than "
            f"the tracers' own spectra and noise allow."
        )

    def _correlations(self, mode_powers: Array) -> Array:
        """[k, tracer, tracer], with `_EXCESS` added to the diagonal.

        This runs at each step, and is quicker than `correlations`, since k is kept last.
        """
        total = self._by_pair(mode_powers)[self._pair_index]
        own = np.einsum("iik->ik", total)
        own += self.noise_powers[:, None]
        scales = np.where(own > 0, own, np.inf) ** -0.5
        total *= scales * scales[:, None]
        own += _EXCESS
        return total.transpose(2, 0, 1)

    def best_information(self, mode_powers: Array, derivatives: Array) -> Array | None:
        """The Fisher matrix of a map's own modes, which no bins can exceed; if it is a map.

        `derivatives`[parameter, wavenumber] are those of the powers.
        """
        return None

    def distances(self, xi: Array, fiducial: Array) -> dict[str, float]:
        """|log ξ / ξ(fiducial)| of the median bin."""
        ratios = np.abs(xi[fiducial != 0] / fiducial[fiducial != 0])
        typical = np.median(ratios) if len(ratios) else 1.0
        return {"amplitude": abs(float(np.log(max(typical, 1e-300))))}

    def distribution(
        self, mode_powers: Array, noise: Array | None = None, area: float = 1.0
    ) -> Distribution:
        """That of the modes' ξ about its mean, for a Gaussian field with one spectrum.

        `noise` takes the place of the tracers' own, and `area` multiplies the survey's.
        """
        noise = self.noise_powers if noise is None else noise
        return self._quadratic_forms.at(self._by_pair(mode_powers), noise, area)

    def covariance(self, mode_powers: Array, noise: Array | None = None) -> Array:
        """The covariance of ξ for a Gaussian field with one spectrum.

        Unless `prepare` came first, the scatter is computed for a fiducial of 1/k.
        """
        noise = self.noise_powers if noise is None else noise
        if exact := self._quadratic_forms.exact:
            matrix = exact.covariance(exact.powers(self._by_pair(mode_powers), noise))
        else:
            matrix = self.distribution(mode_powers, noise).covariance
        return (matrix + matrix.T) / 2

    def matched(
        self, mode_powers: Array, noise: Array | None = None, area: float = 1.0
    ) -> Matched:
        """The `distribution`, stretched to have the `covariance`."""
        modes = self.distribution(mode_powers, noise, area)
        if self._modes.exact is None:
            return Matched(modes, LinearMap())
        exact = self.covariance(mode_powers, noise) / area
        return Matched(modes, LinearMap.between(exact, modes.covariance))

    def variances(self, mode_powers: Array) -> Array:
        """The diagonal of `covariance`."""
        return self.covariance(mode_powers).diagonal()

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        return self.draw(self.matched, mode_powers, rng)

    def draw(
        self, at: Callable[[Array], Matched], mode_powers: Array, rng: np.random.Generator
    ) -> Array:
        """The mean of each row of powers, plus a draw from the distribution `at` them."""
        rows = mode_powers.reshape(-1, mode_powers.shape[-1])
        starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        parts = [
            self.expected_xi(rows[start]) + at(rows[start]).draw(count, rng)
            for start, count in zip(starts, np.diff(starts, append=len(rows)), strict=True)
        ]
        return np.concatenate(parts).reshape(*mode_powers.shape[:-1], self.size)

    def _at_entries(self, mode_powers: Array, weights: Array) -> Array:
        by_pair = self._by_pair(mode_powers)
        by_matrix = (by_pair.reshape(-1, len(weights.T)) @ weights.T).reshape(
            *by_pair.shape[:-1], len(weights)
        )
        return by_matrix[..., self._pair_of_entries, self._matrix_of_entries]

    def _by_pair(self, mode_powers: Array) -> Array:
        count, nodes = self._pair_index[-1, -1] + 1, len(self._nodes)
        return mode_powers.reshape(*mode_powers.shape[:-1], count, nodes)

    @cached_property
    def _pair_index(self) -> Indices:
        return pair_rows(self.n_tracers)

    @cached_property
    def _matrix_of_entries(self) -> Indices:
        return self.matrices.of_entries[self.positions]

    @cached_property
    def _pair_of_entries(self) -> Indices:
        return self._pair_index[*self.pairs.T - 1]

    @cached_property
    def _noise_offset(self) -> Array:
        first, second = self.pairs.T - 1
        noise = np.where(first == second, self.noise_powers[first], 0.0)
        return noise * self._response.offset[self._matrix_of_entries]

    @before_cuts
    def _weights(self) -> Array:
        return self._response.weights + self._response.constraint

    @cached_property
    def _quadratic_forms(self) -> QuadraticForms:
        pairs, flipped = self.matrices.pairs[self.positions], self.matrices.flipped
        entries = Entries(self._matrix_of_entries, pairs, self.footprints, flipped)
        return QuadraticForms(self._modes, entries)

    @property
    def _uncut(self) -> Self:
        return vars(self).get("_whole", self)

    @property
    def _nodes(self) -> Array:
        return self._response.nodes

    @before_cuts
    def _response(self) -> Response:
        return self._respond()

    @before_cuts
    def _modes(self) -> SurveyModes:
        return self._find_modes(None)

    @property
    def _table_range(self) -> tuple[float, float] | None:
        return None if self.table is None else (self.table[0, 0], self.table[-1, 0])


def _rebuilt(
    kind: type[BinnedField], block: dict[str, Any], known: dict[str, Array], kept: Indices
) -> BinnedField:
    field = kind(**{key: value for key, value in block.items() if key != "kind"})
    field.adopt(known)
    return field.cut(kept)
