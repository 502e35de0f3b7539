"""Power spectra P(k; θ). To add one, write a `Spectrum` and list it in `SPECTRA`."""

from typing import Any

from qg_likelihood._support import options
from qg_likelihood._support.files import PathLike
from qg_likelihood.fields.spectra import built_in
from qg_likelihood.fields.spectra.base import Spectrum
from qg_likelihood.fields.spectra.table import TableSpectrum
from qg_likelihood.fields.spectra.user import UserSpectrum

SPECTRA: dict[str, Spectrum] = {
    "gaussian": built_in.GaussianSpectrum(),
    "power_law": built_in.PowerLawSpectrum(),
    "exponential": built_in.ExponentialSpectrum(),
    "lya_pd13": built_in.LyaSpectrum(),
    "table": TableSpectrum(),
}

__all__ = ["SPECTRA", "Spectrum", "find_spectrum"]


def find_spectrum(name: Any, python_path: PathLike | None = None) -> Spectrum:
    """The built-in spectrum of this name, or a user's own for ``module:function``."""
    if isinstance(name, Spectrum):
        return name
    if isinstance(name, str) and ":" in name:
        return UserSpectrum(name, python_path)
    return SPECTRA[options.choice(name, [*SPECTRA, "module:function"], "spectrum")]
