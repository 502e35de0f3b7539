"""The fiducial spectrum that ``measure`` weights by, and writes to a calibration input."""

from argparse import Namespace
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood.errors import InputError, naming
from qg_likelihood.fields import LagField
from qg_likelihood.model import XiModel

_FOREST = {"model": "lya_pd13", "A_F": 0.064, "n_F": -2.55}


def fiducial(field: LagField, xi: Array, args: Namespace) -> tuple[dict[str, Any], Array]:
    """The block ``spectrum``, and its P at the field's wavenumbers."""
    spectrum: dict[str, Any] = {"model": args.spectrum}
    if args.spectrum is None:
        is_forest = field.spectral().redshifts is not None
        spectrum = _FOREST if is_forest else _rough_exponential(field, xi)
    params = spectrum | dict(args.params)
    with naming("--spectrum and --params"):
        model = XiModel(field, name := params.pop("model"))
        powers = model.mode_powers(**params)
        if not powers.any():
            raise InputError(
                f"the spectrum {name} is zero at every wavenumber of the field. Check the "
                f"parameters and the units of length."
            )
        if args.spectrum not in (None, _FOREST["model"]):
            model.xi(**params)  # which refuses a spectrum that diverges
    return {"model": name, **params}, powers


def _rough_exponential(field: LagField, xi: Array) -> dict[str, Any]:
    """A fiducial that has about the right ξ0 and r_1, for a user who names none."""
    r1 = np.clip(xi[min(1, len(xi) - 1)] / xi[0], 0.1, 0.99)
    r0 = float(f"{-field.step / np.log(r1):.3g}")
    off, on = XiModel(field, "exponential").xi(A=[0.0, 1.0], r0=r0)[:, 0]
    amplitude = max(xi[0] - off, 0.1 * xi[0]) / (on - off)
    return {"model": "exponential", "A": float(f"{amplitude:.3g}"), "r0": r0}
