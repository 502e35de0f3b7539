"""KiDS-1000 from its own file: χ², S8 under each form, and the cost of a step.

Give it a folder with the survey's xipm.fits, and its best fit as cl.txt (ℓ and 15 spectra)
and theory_xi.txt. They come from github.com/KiDS-WL/Cat_to_Obs_K1000_P1. It needs pyccl.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
from cobaya.model import get_model
from scipy.interpolate import CubicSpline
from survey_speed import step_beside_empty

import qg_likelihood as qg
from qg_likelihood._support.text import format_table

from kids_theory import ELL, Shear

N_EFF, SIGMA_E = (0.616, 1.182, 1.854, 1.259, 1.311), (0.270, 0.258, 0.273, 0.254, 0.270)
CUTS = [{"statistic": "xi_minus", "min": 4}]


def calibrate(folder: Path, table: Path | np.ndarray) -> qg.Bundle:
    tracers = [
        {"spin": 2, "n_eff": n, "sigma_e": s} for n, s in zip(N_EFF, SIGMA_E, strict=True)
    ]
    edges = {"min": 0.5, "max": 300, "count": 9}
    return qg.calibrate(
        {
            "field": {"kind": "angular", "area": 777.4, "edges": edges, "tracers": tracers},
            "spectrum": {"model": "table", "file": table},
            "covariance": folder / "xipm.fits",
        }
    )


def fit_s8(bundle: qg.Bundle, folder: Path) -> list[list[str]]:
    """The posterior on a grid, with the theory interpolated between seven of its points."""
    data, theories, rows = folder / "xipm.fits", [], []
    theory = {"shear": {"external": Shear, "file": str(data)}}
    params = {"S8": {"prior": {"min": 0.4, "max": 1.1}}}
    info = {"theory": theory, "likelihood": {"one": None}, "params": params}
    model = get_model(info | {"debug": logging.ERROR})
    model.add_requirements({"xi": {"field": bundle.field}})
    nodes, grid = np.linspace(0.6, 0.9, 7), np.linspace(0.6, 0.9, 151)
    for s8 in nodes:
        model.logposterior([s8])
        theories.append(model.provider.get_xi(bundle.field))
    model.logposterior([0.75])
    own = np.column_stack([ELL, model.theory["shear"].spectra(ELL).T])
    for label, fiducial in ("the survey's", bundle), ("pyccl's", calibrate(folder, own)):
        moments = []
        for form in "gaussian", "tilted":
            like = qg.XiLikelihood(fiducial, form=form, data=data, cuts=CUTS)
            values = like(CubicSpline(nodes, theories)(grid))
            weights = np.exp(values - values.max())
            mean = np.average(grid, weights=weights)
            moments.append((mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))))
        shift = (moments[1][0] - moments[0][0]) / moments[0][1]
        fits = (f"{mean:.4f} +/- {sigma:.4f}" for mean, sigma in moments)
        rows.append([label, *fits, f"{shift:+.3f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    data, start = folder / "xipm.fits", time.process_time()
    bundle = calibrate(folder, folder / "cl.txt")
    bundle.summary()
    print(f"calibrate: {time.process_time() - start:.1f} s")

    like = qg.XiLikelihood(bundle, form="gaussian", data=data, cuts=CUTS)
    chi2 = 2 * (like(like.data) - like(np.loadtxt(folder / "theory_xi.txt")))
    print(f"chi2 of the survey's best fit: {chi2:.3f} on {like.field.size} points")
    header = ["S8, by the fiducial spectrum", "gaussian", "tilted", "shift (sigma)"]
    print(format_table(header, fit_s8(bundle, folder)))

    with tempfile.TemporaryDirectory() as scratch:
        bundle.save(path := Path(scratch, "kids.npz"))
        for form in "gaussian", "tilted", "gaussian_at_theta":
            options = {"bundle": str(path), "form": form, "data": str(data), "cuts": CUTS}
            ours, empty = step_beside_empty(options, amplitude=0.27, tilt=0.1)  # 5 sigma
            print(f"{form}: {1e3 * ours:.2f} ms a step, {ours / empty:.0f} empty steps")


if __name__ == "__main__":
    main()
