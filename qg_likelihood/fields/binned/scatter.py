"""The scatter of a binned ξ: its bands of modes, and a Gaussian for the rest."""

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
        super().__init__(bands.only(self._in_use), covariance)

    def simulate(self, mode_powers: Array, rng: np.random.Generator) -> Array:
        """One ξ for each row of powers. Only the modes' part follows the spectrum."""

        def simulate(rows: Array) -> Array:
            spectra = self._field.bands(rows).spectra[..., self._in_use]
            return self._field.expected_xi(rows) + self.draw(spectra, rng)

        return in_row_blocks(simulate, mode_powers, rows=2**20 // mode_powers.shape[-1])
