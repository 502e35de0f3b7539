"""The calibration input that ``--write-input`` writes."""

from argparse import Namespace
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array
from qg_likelihood._support.options import format_yaml
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.errors import naming
from qg_likelihood.fields import LagField
from qg_likelihood.model import XiModel


def calibration_input(field: LagField, xi: Array, args: Namespace, picca: bool) -> bytes:
    spectrum: dict[str, Any] = {"model": args.spectrum}
    if args.spectrum is None:
        lya = {"model": "lya_pd13", "A_F": 0.064, "n_F": -2.55}
        spectrum = lya if picca else _rough_exponential(field, xi)
    block = {"spectrum": spectrum | dict(args.params), "n_lags": field.n_lags}
    described = {"field": field.to_options()}
    recipe = SpectrumRecipe.from_options(block | described)
    with naming("--spectrum and --params"):
        recipe.mode_powers()
    block |= {"realisations": recipe.realisations, "seed": 0, **described}
    comment = (
        f"The field of {args.output.name}. Put `spectrum` near the fit that you expect."
    )
    return format_yaml(block, comment)


def _rough_exponential(field: LagField, xi: Array) -> dict[str, Any]:
    """A fiducial that has about the right ξ0 and r_1, for a user who names none."""
    r1 = np.clip(xi[min(1, len(xi) - 1)] / xi[0], 0.1, 0.99)
    r0 = float(f"{-field.step / np.log(r1):.3g}")
    off, on = XiModel(field, "exponential").xi(A=[0.0, 1.0], r0=r0)[:, 0]
    amplitude = max(xi[0] - off, 0.1 * xi[0]) / (on - off)
    return {"model": "exponential", "A": float(f"{amplitude:.3g}"), "r0": r0}
