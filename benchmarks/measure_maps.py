"""The CPU time of `measure` on a HEALPix map, beside TreeCorr's at an accuracy of 0.01 σ.

The bins are Planck's twelve, with the dipole taken out. Ours are exact sums over pairs, so
they are also the truth by which TreeCorr's accuracy is judged.
"""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import healpy as hp
import numpy as np
import treecorr

from qg_likelihood import measure_maps
from qg_likelihood._support.text import format_table
from qg_likelihood.fields.binned import AngularField

from setups import command_line, sized

EDGES = np.arange(4.5, 173, 14)
ACCURACY = 0.01
BIN_SLOPS = (0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.02, 0.0)


def plateau(ell: np.ndarray) -> np.ndarray:
    """About the CMB's spectrum at large angles, in µK²."""
    return 2 * np.pi * 1000 / np.maximum(ell * (ell + 1), 1) * (ell > 1)


def simulated_sky(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian map, and a mask that hides the equator and some holes."""
    rng, ell_max = np.random.default_rng(0), 2 * nside
    ell, m = hp.Alm.getlm(ell_max)
    real, imaginary = rng.normal(size=(2, len(ell)))
    alm = np.where(m, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(plateau(ell))
    weights = 1.0 * (np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.2)
    for centre in rng.normal(size=(100, 3)):
        weights[hp.query_disc(nside, centre / np.linalg.norm(centre), 0.04)] = 0
    return hp.alm2map(alm, nside), weights


def ours(sky: np.ndarray, weights: np.ndarray) -> np.ndarray:
    options = {"estimator": "map", "remove": "dipole", "unit": "deg", "edges": EDGES}
    return measure_maps(AngularField(mask=weights, **options), sky)


def theirs(sky: np.ndarray, weights: np.ndarray, bin_slop: float) -> np.ndarray:
    pixels, nside = np.flatnonzero(weights), hp.get_nside(sky)
    templates = np.column_stack([np.ones(len(pixels)), *hp.pix2vec(nside, pixels)])
    values = sky[pixels] - templates @ np.linalg.lstsq(templates, sky[pixels])[0]
    ra, dec = hp.pix2ang(nside, pixels, lonlat=True)
    points = treecorr.Catalog(ra=ra, dec=dec, k=values, ra_units="deg", dec_units="deg")
    correlation = treecorr.KKCorrelation(
        min_sep=EDGES[0],
        max_sep=EDGES[-1],
        nbins=len(EDGES) - 1,
        bin_type="Linear",
        sep_units="deg",
        metric="Arc",
        bin_slop=bin_slop,
        verbose=0,
    )
    correlation.process(points, num_threads=1)
    return correlation.xi


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def compare(name: str, sky: np.ndarray, weights: np.ndarray, repeats: int) -> list[str]:
    """TreeCorr gets the loosest `bin_slop` that is accurate enough."""
    area = weights.mean() * 4 * np.pi * np.degrees(1) ** 2
    field = AngularField(area=area, unit="deg", edges=EDGES, remove="dipole")
    sigma, exact = np.sqrt(field.variances(plateau(field.wavenumbers))), ours(sky, weights)
    for slop in BIN_SLOPS:
        if (error := np.abs((theirs(sky, weights, slop) - exact) / sigma).max()) < ACCURACY:
            break
    times = [  # the two take turns, so that drift affects both alike
        (seconds(lambda: ours(sky, weights)), seconds(lambda: theirs(sky, weights, slop)))
        for _ in range(repeats)
    ]
    medians = (f"{statistics.median(each):.2f}" for each in zip(*times, strict=True))
    return [name, str(hp.get_nside(sky)), *medians, f"{slop:g}", f"{error:.4f}"]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument(
        "--planck", type=Path, help="This folder has commander_128.fits and mask_128.fits."
    )
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # ours too, like TreeCorr
    repeats = sized(5, 1)
    rows = [compare("simulated", *simulated_sky(sized(128, 8)), repeats)]
    if args.planck:
        maps = (
            hp.read_map(args.planck / f"{name}_128.fits") for name in ("commander", "mask")
        )
        rows.append(compare("Planck", *maps, repeats))
    else:
        print("Planck's map is skipped; give its folder with --planck.")
    titles = ["map", "nside", "ours, s", "TreeCorr, s", "its bin_slop", "its error, sigma"]
    print(format_table(titles, rows))


if __name__ == "__main__":
    main()
