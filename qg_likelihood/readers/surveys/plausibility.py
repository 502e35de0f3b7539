"""A safety net for binned data that were misread, which names the likely cause.

If the truth has A times the fiducial's power, the mean of a bin is A μ and its standard
deviation at most max(A, 1) σ. Data are absurd only if no A within a factor of `_FAR`
explains them. Each bin is judged against its own size, and not by χ², so that a precise
measurement of a poor theory passes. For data that fit, the cost is a few products
with the covariance, and with the inverse factor that the bundle keeps for the likelihood.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import Any, Protocol

import numpy as np

from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood.fields import Field
from qg_likelihood.fields.binned import BinnedField
from qg_likelihood.readers.surveys.covariance import REARRANGED, had_no_labels
from qg_likelihood.readers.surveys.data import Measured
from qg_likelihood.readers.surveys.rows import Order
from qg_likelihood.readers.temperature import KELVINS

#: An honest fiducial is off by a factor of a few, and never by this.
_FAR = 10.0
#: In σ. With `_FAR`, a truth of five times the fiducial must be 10 of its own σ high,
#: which happens once in 10⁴ even for the most skewed bin, the square of a single mode.
_TAIL = 5.0
#: One bin is within so many σ of zero about that often, and two within its root.
_BY_CHANCE = 1e-6


class Fiducial(Protocol):
    """What is needed of a bundle."""

    @property
    def field(self) -> Field: ...
    @property
    def xi_mean(self) -> Array: ...
    @property
    def xi_cov(self) -> Array: ...
    @property
    def recipe(self) -> Any: ...
    def whitener(self, field: Field) -> tuple[Indices, Array]: ...


def data_warnings(bundle: Fiducial, field: BinnedField, measured: Measured) -> list[str]:
    """Warnings about the data at the entries that `field` has kept."""
    covariance = getattr(bundle.recipe, "covariance", None) or ""
    comparison = _BesideFiducial(bundle, field, measured.xi)
    found = comparison.absurdity(measured), _unlike_the_covariance(measured, covariance)
    return [text for text in found if text]


def far_below(data: Array, sigma: Array) -> bool:
    """Whether values are closer to zero than their own scatter could leave them."""
    return bool(np.abs(data / sigma).max() < _BY_CHANCE ** (1 / min(len(data), 2)))


def _about_units(factor: float) -> str:
    """Advice for data so many times the fiducial, with any units that would explain it."""
    found = f"They are about {factor:.2g} times the fiducial. Check their unit"
    pairs = [
        (a, b)
        for a, b in permutations(KELVINS, 2)
        if "uK" in (a, b) and 1 / _FAR < factor * (KELVINS[a] / KELVINS[b]) ** 2 < _FAR
    ]
    if not pairs:
        return f"{found} and sign, and the amplitude and the `convention` of the spectrum."
    causes = ", or ".join(f"a map in {a} and a spectrum in {b}^2" for a, b in pairs)
    return (
        f"{found}: {causes} would give that. If so, calibrate with the map's, as in "
        f"spectrum: {{file: FILE, unit: {pairs[0][0]}}}."
    )


def _unlike_the_covariance(measured: Measured, covariance: str) -> str | None:
    """A release has its data and its matrix in one order, so both or neither must move."""
    if covariance and measured.rearranged and had_no_labels(covariance):
        return (
            f"The rows of {measured.source} were sorted into the bundle's order, but those "
            f"of {covariance} were not. If it is in the data's order, calibrate with "
            f"covariance: {{file: FILE, order: {{file: DATA}}}}, or state that order. If "
            f"it is in the bundle's, say so with order: {{}}."
        )
    from_file = measured.source != "data"
    if from_file and measured.by_position and covariance.endswith(REARRANGED):
        return (
            f"{measured.source} is taken to be in the bundle's order, but "
            f"{covariance.removesuffix(REARRANGED)} was in another. Give the data the same "
            f"`order`, as in data: {{file: FILE, order: ..}}, or say that they are in the "
            f"bundle's with order: {{}}."
        )
    return None


class _BesideFiducial:
    """The data d beside the fiducial's mean μ and standard deviation σ."""

    def __init__(self, bundle: Fiducial, field: BinnedField, data: Array) -> None:
        self.bundle, self.field, self.data = bundle, field, data
        self.mean = bundle.xi_mean[field.positions]
        self.sigma = np.sqrt(bundle.xi_cov.diagonal()[field.positions])
        self.blocks = list(field.bins.blocks().values())

    def absurdity(self, measured: Measured) -> str | None:
        """The warning, if the data are absurd or clearly in another order."""
        with np.errstate(all="ignore"):
            wrong = self._absurd_entries()
            order = self._other_order(absurd=bool(wrong.any()))
            if not wrong.any() and order is None:
                return None
            cause = self._cause(np.flatnonzero(wrong)) if order is None else None
        pulls = np.abs(self.data - self.mean) / self.sigma
        worst = int(np.argmax(pulls * wrong if wrong.any() else pulls))
        if order and measured.by_position:
            cause = f"They seem to be in another order: give data: {{file: FILE, {order}}}."
        elif order:
            cause = "Their labels seem to be mixed up: check each file, `pair` and column."
        return (
            f"The values in {measured.source} are absurd for this bundle: "
            f"{self.field.bins.describe(worst)} is {self.data[worst]:.3g}, where the "
            f"fiducial has {self.mean[worst]:.3g} +- {self.sigma[worst]:.2g}. {cause}"
        )

    def _absurd_entries(self) -> Flags:
        """Blocks that are mostly too large, or too small; and single wild values."""
        excess = np.abs(self.data) / (_FAR * (np.abs(self.mean) + _TAIL * self.sigma))
        wrong = (wild := np.asarray(excess > _FAR)).copy()
        names = self.field.statistics
        whole = [np.flatnonzero(names == name) for name in np.unique(names)]
        for rows in self.blocks + whole if len(whole) < len(self.blocks) else self.blocks:
            too_large = 2 * (excess[rows] > 1).sum() >= len(rows)
            too_small = far_below(self.data[rows], self.sigma[rows])
            is_faint = not wild[rows].any() and self._lacks_signal(rows)
            if too_large or too_small or is_faint:
                wrong[rows] = True
        return wrong

    def _lacks_signal(self, rows: Indices) -> bool:
        """Whether a signal that should be beyond doubt is missing, or has turned sign."""
        data, mean, at = self.data[rows], self.mean[rows], self.field.positions[rows]
        weights = mean / self.sigma[rows] ** 2
        weights /= weights @ mean
        amplitude = weights @ data
        margin = _TAIL * np.sqrt(weights @ self.bundle.xi_cov[np.ix_(at, at)] @ weights)
        without_noise = (np.abs(data) < (np.abs(mean) + self.sigma[rows]) / _FAR**2).all()
        too_low = amplitude + margin * max(1, abs(amplitude)) < 1 / _FAR
        return bool(margin < 1 and (without_noise or too_low))

    def _fit(self, data: Array, rows: Indices) -> tuple[float, float]:
        """The amplitude A of these values, and the rms of (d − A μ) / σ max(A, 1)."""
        pulls, signal = data / self.sigma[rows], self.mean[rows] / self.sigma[rows]
        amplitude = float(np.nan_to_num(pulls @ signal / (signal @ signal)))
        honest = np.clip(amplitude, 1 / _FAR, _FAR)
        rms = np.sqrt(np.mean((pulls - honest * signal) ** 2))
        return amplitude, float(rms / max(honest, 1))

    def _other_order(self, *, absurd: bool) -> Order | None:
        """One in which the data are a fair fit, and a far better one than chance allows.

        The log of the ratio of two χ² of n bins scatters by at most 2 / √n. Data that are
        absurd need no such proof, and are judged bin by bin, which forgives a poor theory.
        """
        size = self.field.size
        weights = np.diag(1 / self.sigma) if absurd else self.bundle.whitener(self.field)[1]
        signal = weights @ self.mean

        def misfits(rows: Array) -> tuple[Array, Array]:
            """χ² / n at the best honest amplitude, and that amplitude if it is over 1."""
            pulls = rows @ weights.T
            amplitudes = np.nan_to_num(pulls @ signal / (signal @ signal))
            honest = amplitudes.clip(1 / _FAR, _FAR)
            return ((pulls - np.outer(honest, signal)) ** 2).mean(axis=1), honest.clip(1)

        gain = _TAIL**2 if absurd else np.exp(2 * _TAIL / np.sqrt(size))
        if (own := misfits(self.data[None])[0][0]) < gain:
            return None
        orders, entries = zip(*Order.usual(self.field), strict=True)
        found, scales = misfits(self.data[np.argsort(entries, axis=1)])
        best = int(np.argmax(found <= found.min() * (1 + 1e-9)))
        fair = found[best] < (scales[best] * (_TAIL if absurd else 2)) ** 2
        return orders[best] if fair and gain * found[best] < own else None

    def _cause(self, rows: Indices) -> str:
        """The first usual slip whose correction makes these entries a fair fit."""
        data, sizes = self.data[rows], np.abs(self.data / self.sigma)
        for block in sorted(self.blocks, key=lambda rows: sizes[rows].max()):
            if self.data[block].any() and far_below(self.data[block], self.sigma[block]):
                expected = np.hypot(self.mean[block], self.sigma[block])
                factor = float(np.sqrt(np.mean((self.data[block] / expected) ** 2)))
                return _about_units(factor)
        if len(rows) < 3 <= self.field.size or not np.ptp(data):
            return "If that marks a bin without a value, leave the bin out with `cuts`."
        rest = np.setdiff1d(np.arange(self.field.size), rows)
        if len(rest) > len(rows) and (amplitude := self._fit(self.data[rest], rest)[0]) > 3:
            return (
                f"The other bins are {amplitude:.2g} times the fiducial too. If the data "
                f"are right, calibrate with a spectrum that is closer to them."
            )
        for corrected, at, cause in self._slips(rows):
            amplitude, misfit = self._fit(corrected, at)
            if 1 / 3 < amplitude < 3 and misfit < 3:
                return cause
        r = self.field.separations[rows]
        if (data > 1).all() and np.corrcoef(np.log(r), np.log(data))[0, 1] > 0.9:
            return "They seem to be counts of pairs. Give the correlation function."
        fits = {}
        for power in 0, 1, 2:
            factor = self._fit(data / r**power, rows)[0]
            fits[power] = self._fit(data / r**power / factor, rows)[1], factor
        power = min(fits, key=fits.__getitem__)
        misfit, factor = fits[power]
        if misfit < _TAIL and power and factor > 0:
            how = {1: ", as for a plot, or projected", 2: " squared, as for a plot"}[power]
            return (
                f"They seem to be multiplied by the separation{how}. Give xi itself, "
                f"perhaps by data_column."
            )
        if misfit < _TAIL and not power:
            return _about_units(factor)
        return "Check the file, its column, its `order` and its unit, and the spectrum."

    def _slips(self, rows: Indices) -> Iterator[tuple[Array, Indices, str]]:
        """Corrected values, the entries that they would then be of, and the message."""
        data, bins = self.data[rows], self.field.bins
        yield data - 1, rows, "They seem to be 1 + xi, as DD / RR is. Give xi itself."
        yield -data, rows, "They seem to have the opposite sign. Check its convention."
        own = next(block for block in self.blocks if rows[0] in block)
        others = [b for b in self.blocks if np.array_equal(bins.edges[b], bins.edges[own])]
        for block in sorted(others, key=lambda b: self._fit(self.data[own], b)[1]):
            if block is not own:
                given, like = (bins.describe_block(each[0]) for each in (own, block))
                cause = f"Those of {given} look like {like}. Check the file and its `pair`."
                yield self.data[own], block, cause
