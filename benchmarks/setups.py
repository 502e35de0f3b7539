"""Cobaya inputs that the benchmarks share."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

import qg_likelihood as qg

EXAMPLES = Path(__file__).resolve().parents[1] / "yaml"


class Setup(NamedTuple):
    """A field and a fiducial, with A = 1, and a flat prior on the shape parameter."""

    n_grid: int
    n_lags: int
    spectrum: str
    shape: str
    fiducial: float
    prior: tuple[float, float]

    def __str__(self) -> str:
        return (
            f"N={self.n_grid}, {self.n_lags} lags, {self.spectrum}, "
            f"{self.shape}={self.fiducial:g} in [{self.prior[0]:g}, {self.prior[1]:g}]"
        )

    def calibration_input(self, **changes: Any) -> dict[str, Any]:
        return {
            "field": {"kind": "periodic", "n_grid": self.n_grid, "length": 100.0},
            "spectrum": {"model": self.spectrum, "A": 1.0, self.shape: self.fiducial},
            "n_lags": self.n_lags,
            **changes,
        }

    def cobaya_input(self, folder: Path, **options: Any) -> dict[str, Any]:
        """A run with these options. Unless they name a bundle, one is made in `folder`."""
        if "bundle" not in options:
            options["bundle"] = str(folder / "bundle.npz")
            qg.calibrate(self.calibration_input()).save(options["bundle"], overwrite=True)
        return {
            "theory": {"qg_likelihood.XiTheory": {"spectrum": self.spectrum}},
            "likelihood": {"qg_likelihood.QGLikelihood": options},
            "params": {
                "A": {"prior": {"min": 0.3, "max": 3.0}},
                self.shape: {"prior": {"min": self.prior[0], "max": self.prior[1]}},
            },
        }


def toy(n_lags: int = 32) -> Setup:
    """The paper's toy model."""
    return Setup(64, n_lags, "gaussian", "k0", 1.0, (0.6, 1.5))


def lya_survey(bundle: Path, copies: int = 1) -> dict[str, Any]:
    """The Cobaya input of the example survey, whose bundle and data are written first.

    Several `copies` of the survey differ a little in redshift and resolution.
    """
    recipe = yaml.safe_load((EXAMPLES / "calibrate_sightlines.yaml").read_text())
    lines = recipe["field"]["sightlines"]
    if copies > 1:
        recipe["realisations"] = 500
        recipe["field"]["sightlines"] = [
            line | {"count": 1, "z": line["z"] + shift, "resolution": 70 + 30 * shift}
            for shift in (copy / copies for copy in range(copies))
            for line in lines
        ]
    made, data = qg.calibrate(recipe), bundle.with_suffix(".npy")
    made.save(bundle, overwrite=True)
    np.save(data, qg.XiModel(made.field, "lya_pd13").simulate(0))
    info = yaml.safe_load((EXAMPLES / "lya.yaml").read_text())
    info["likelihood"]["qg_likelihood.QGLikelihood"] = {
        "bundle": str(bundle),
        "data": str(data),
    }
    return {key: info[key] for key in ("theory", "likelihood", "params")}
