"""The scatter of a binned ξ: its bands of modes, and a Gaussian for the rest."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qg_likelihood._support.arrays import Array, in_row_blocks
from qg_likelihood.maths.band_tilt import solve_tilt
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
        self._fiducial, self._noise = bands.only(self._in_use), noise.only(self._in_use)
        super().__init__(self._fiducial, covariance)

    @cached_property
    def for_tilts(self) -> MatchedBands:
        """The bands to tilt: half the signal, tilted up to the fiducial and matched again.

        A tilt moves only the power that the bins resolve, so from the fiducial itself the
        scatter rises too slowly with the theory. These bands give the same mean and
        covariance from fewer modes, which respond more. The half is empirical: see
        ``benchmarks/survey_coverage.py``.
        """
        half = (self._fiducial.spectra - self._noise.spectra) / 2
        faint = self.with_spectra(self._noise.spectra + half)
        raised = solve_tilt(faint, self.response @ self.bands.project(half))
        if raised is None:
            return self
        return MatchedBands(
            replace(self._fiducial, spectra=raised.spectra), self._covariance
        )

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """One ξ for each row of powers. Only the modes' part follows the spectrum."""

        def simulate(rows: Array) -> Array:
            spectra = self._field.bands(rows).spectra[..., self._in_use]
            return self._field.expected_xi(rows) + self.draw(spectra, rng)

        return in_row_blocks(simulate, mode_powers, rows=2**20 // mode_powers.shape[-1])
