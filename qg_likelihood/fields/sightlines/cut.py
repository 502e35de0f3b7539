"""Whether a field's default cut in k decides its ξ, so that the user should choose one."""

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.fields.sightlines.lines import Lines

_MATTERS = 0.01  # of ξ0
_SILENCE = "Setting k_max silences this."


def cut_at_nyquist(lines: Lines, powers: Array, xi0: float) -> str | None:
    """For point samples. `powers` has a row for each redshift."""
    k = lines.pixels.wavenumbers
    before, last = powers.mean(axis=0)[-2:]
    # Continued as a power law, it would add k P / π over (-slope - 1) to ξ0.
    with np.errstate(all="ignore"):
        slope = np.log(last / before) / np.log(k[-1] / k[-2])
    if not last or last * lines.pixels.rebin / lines.unit < _MATTERS * xi0 * (-slope - 1):
        return None
    return (
        "The spectrum is cut at the Nyquist frequency, where it still has power. That "
        "is right for a field that was made on this grid. For point samples of a "
        f"continuous field, set k_max far higher. {_SILENCE}"
    )


def cut_beyond_nyquist(lines: Lines, shares: Array) -> str | None:
    """For a smoothed field. `shares` are the parts of ξ0 from each wavenumber."""
    pixels = lines.pixels
    k, nyquist = pixels.wavenumbers, np.pi * pixels.rebin
    # Each further octave would add less by the same factor as the last did.
    below = np.interp(np.log(k[-1] / np.array([4, 2, 1])), np.log(k), shares.cumsum())
    before, last = np.diff(below)
    if last > 1e-6 and last**2 > _MATTERS * (before - last):
        return (
            f"The spectrum is cut at k = {k[-1] / lines.unit:.3g}, where the resolution "
            f"and the pixels have not yet removed its power, so that cut decides xi0. "
            f"Check the unit of the resolution, or set k_max where the field's power "
            f"ends. {_SILENCE}"
        )
    plain = np.count_nonzero(lines.survey.column("resolution") == 0)
    aliased = shares[k > nyquist].sum()
    if plain and not pixels.pixel_window and aliased > _MATTERS:
        return (
            f"Only some sightlines have a resolution, which moves the cut in k of all from "
            f"the Nyquist frequency to {k[-1] / lines.unit:.3g}. {aliased:.0%} of xi0 "
            f"comes from between the two. For a field that was made on this grid, set "
            f"k_max to {nyquist / lines.unit:.6g}. {_SILENCE}"
        )
    return None
