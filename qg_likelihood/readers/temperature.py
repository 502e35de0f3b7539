"""Units of temperature, as the headers of maps and spectra spell them."""

import re

#: In kelvin. A map of ΔT/T is in units of the CMB's mean temperature (Fixsen 2009).
KELVINS = {"K": 1.0, "mK": 1e-3, "uK": 1e-6, "dT/T": 2.7255}

_UNIT = (
    r"(?<![a-z])(?:(?P<uK>micro|mu|u|\u00b5|\u03bc)|(?P<mK>milli|m))?[ _}]?"
    r"(?:(?-i:K)|kelvin)(?:_?\{?cmb\}?)?"
)
_SQUARED = r"[\])]?(?:\^\{?2|\*\*2|2|²|[- ]squared)"


def temperature_unit(text: str, *, squared: bool = False) -> str | None:
    """The key of `KELVINS` that a text names: ``K_CMB``, or if `squared`, ``[muK^2]``."""
    found = re.search(_UNIT + (_SQUARED if squared else r"(?![a-z])"), text, re.I)
    return (found.lastgroup or "K") if found else None
