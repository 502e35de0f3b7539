"""The amplitude of Planck's C(θ), relative to its best-fit spectrum, from the maps.

The folder holds commander_N.fits and mask_N.fits for nside 16 and 128; theory.txt, which is
Planck's best fit; and cl_16.txt, which is that times the beam and pixel window of nside 16.
"""

import logging
from pathlib import Path
from typing import Any

import healpy
import numpy as np

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.fields.binned import sky as model

from setups import command_line

GRID = np.linspace(0.15, 3, 115)


def planck_input(folder: Path, nside: int, mask: Any = None) -> dict[str, Any]:
    """The calibration input: 12 bins, with the monopole and the dipole taken out."""
    field = {"kind": "angular", "estimator": "map", "remove": "dipole", "unit": "deg"}
    field |= {"edges": np.linspace(4.5, 172.5, 13)}
    field["mask"] = folder / f"mask_{nside}.fits" if mask is None else mask
    if nside == 16:
        return {"field": field, "spectrum": {"file": folder / "cl_16.txt"}}
    table = {"file": folder / "theory.txt", "columns": "TT", "convention": "D_ell"}
    return {"field": field | {"beam": 1.0, "pixel_window": True}, "spectrum": table}


def amplitudes(bundle: qg.Bundle, sky: np.ndarray, form: str) -> list[str]:
    """From all bins, from those above 18.5°, and from those above 60.5°."""
    field, cells = bundle.field, []
    xi = qg.measure_maps(field, sky)
    for least in 4.5, 18.5, 60.5:
        like = qg.XiLikelihood(bundle, form=form, data=xi, cuts={"min": least})
        values = like(mode_powers=np.outer(GRID, bundle.mode_powers))
        weights = np.exp(values - values.max())
        sigma = np.cov(GRID, aweights=weights, ddof=0) ** 0.5
        cells.append(f"{np.average(GRID, weights=weights):.3f} +/- {sigma:.3f}")
    return cells


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="Without it, a simulated sky.")
    folder = parser.parse_args().folder
    logging.disable(logging.WARNING)
    if folder is None:
        ell, mask = np.arange(24.0), 1.0 * (np.abs(np.linspace(-1, 1, 768)) > 0.4)
        table = np.column_stack([ell, 6e3 / (ell + 1) ** 2])[2:]
        source = planck_input(Path(), 16, mask) | {"spectrum": {"file": table}}
        cases = {"simulated": (source, np.random.default_rng(0).normal(0, 30, 768))}
    else:
        maps = {
            n: healpy.read_map(folder / f"commander_{n}.fits", dtype=float)
            for n in (16, 128)
        }
        cases = {f"nside {n}": (planck_input(folder, n), sky) for n, sky in maps.items()}
        for count in 28, 42:
            finer = planck_input(folder, 16)
            finer["field"]["edges"] = np.linspace(4.5, 172.5, count + 1)
            cases[f"nside 16, {count} bins"] = finer, maps[16]
        cases["nside 16, refined"] = cases["nside 16"]
    rows = []
    for name, (source, sky) in cases.items():
        if "refined" in name:
            model.MASK = model.Resolution(*(2 * number for number in model.MASK))
        bundle = qg.calibrate(source)
        print(f"{name}: {bundle.recipe.tested.describe()}", flush=True)
        rows += [
            [name, f, *amplitudes(bundle, sky, f)] for f in ("saddlepoint", "gaussian")
        ]
    print(
        format_table(["map", "form", "all bins", "above 18.5 deg", "above 60.5 deg"], rows)
    )


if __name__ == "__main__":
    main()
