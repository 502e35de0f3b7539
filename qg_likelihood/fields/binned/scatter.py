"""The scatter of a binned ξ: its bands of modes, and a Gaussian for the rest."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qg_likelihood._support.arrays import Array, in_row_blocks
from qg_likelihood.maths.matched_bands import MatchedBands

if TYPE_CHECKING:
    from qg_likelihood.fields.binned.base import BinnedField

#: A band of so many modes, with so little signal beside its noise, is Gaussian.
_MANY_MODES, _FAINT = 1000, 0.01


class Scatter(MatchedBands):
    """A field's bands at a fiducial spectrum, matched to the covariance there."""

    def __init__(self, field: "BinnedField", mode_powers: Array, covariance: Array) -> None:
        bands, noise = field.bands(mode_powers), field.bands(np.zeros_like(mode_powers))
        total, noise_alone = (np.einsum("iib->ib", b.spectra) for b in (bands, noise))
        faint = (total <= (1 + _FAINT) * noise_alone).all(axis=0)
        self._field = field
        self._in_use = total.any(axis=0) & ~(faint & (bands.dof > _MANY_MODES))
        self._noise = noise.spectra[..., self._in_use]
        super().__init__(bands.only(self._in_use), covariance)

    @cached_property
    def for_tilts(self) -> MatchedBands:
        """The same mean and covariance, from bands that all follow the amplitude.

        A tilt hardly moves a band that the bins do not resolve, so its scatter would stay
        behind when the theory rises. Such a band is replaced by one of the same variance
        and fewer modes, which moves as far as the amplitude does, and the same way.
        """
        bands = self.bands
        signal = bands.spectra - self._noise
        s = self.response @ bands.project(signal)  # the tilt for a unit rise in amplitude
        moved = np.einsum("iib->b", bands.strain(s @ self.response))
        own, total = np.einsum("iib->ib", signal), np.einsum("iib->ib", bands.spectra)
        wanted = (own / np.where(total > 0, total, np.inf)).sum(axis=0)
        lag = np.abs(moved) / np.maximum(wanted, 1e-9)
        dof = (bands.dof * lag**2).clip(np.minimum(bands.dof, 1), bands.dof)
        signs = np.where((moved < 0) & (dof < bands.dof), -1, 1)
        spectra = bands.spectra * np.sqrt(dof / bands.dof)
        return self.with_bands(
            replace(bands, kernels=bands.kernels * signs, dof=dof, spectra=spectra)
        )

    def at_powers(self, mode_powers: Array) -> MatchedBands:
        """The scatter about the ξ of another spectrum. Only the modes' part follows it."""
        return self.with_spectra(self._spectra(mode_powers))

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """One ξ for each row of powers, with the scatter of `at_powers`."""

        def simulate(rows: Array) -> Array:
            return self._field.expected_xi(rows) + self.draw(self._spectra(rows), rng)

        return in_row_blocks(simulate, mode_powers, rows=2**20 // mode_powers.shape[-1])

    def _spectra(self, mode_powers: Array) -> Array:
        return self._field.bands(mode_powers).spectra[..., self._in_use]
