"""What the bins that `measure` chooses keep of a map's information on its amplitude.

Both Fisher informations are exact, from dense matrices: ½ tr (C⁻¹ S)² of the pixels, and
μᵀ V⁻¹ μ of the bins. The mask hides 20° about the equator, and the mean is taken out.
"""

import contextlib
import io
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np

from qg_likelihood._support.text import format_table
from qg_likelihood.cli import main as command
from qg_likelihood.fields.binned.mask import edge_cosines, pixel_window

from setups import command_line, sized

#: The slope of C_ℓ, the beam's FWHM in pixels, and the noise's share of the variance.
SKIES = {
    "galaxies": (-1.0, 0.0, 0.3),
    "a CMB in its pixels": (-2.0, 0.0, 1e-3),
    "a CMB with a beam of three pixels": (-2.0, 3.0, 1e-3),
}


def chosen_edges(mask: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("mask.npy", mask)
        np.save("map.npy", np.random.default_rng(0).normal(size=len(mask)))
        flags = "--mask mask.npy --remove mean -o xi.txt"
        with contextlib.redirect_stdout(io.StringIO()):
            command(["measure", "map.npy", *flags.split()])
        return np.radians(np.unique(np.loadtxt(Path("xi.txt"))[:, :2]))


def shares(
    mask: np.ndarray, edges: np.ndarray, slope: float, beam: float, noise: float
) -> list[float]:
    """Of all the bins, and without the last."""
    nside = hp.get_nside(mask)
    n, ell = np.array(hp.pix2vec(nside, np.flatnonzero(mask))), np.arange(6 * nside + 1)
    window = hp.gauss_beam(beam * hp.nside2resol(nside), ell[-1]) ** 2
    spectrum = (ell > 1) * (ell + 0.5) ** slope * window * pixel_window(nside, ell[-1])
    cosines, unit = n.T @ n, np.eye(n.shape[1])
    centred = unit - 1 / len(unit)
    signal = (
        centred @ np.polynomial.legendre.legval(cosines, (2 * ell + 1) * spectrum) @ centred
    )
    total = signal + noise / (1 - noise) * signal.diagonal().mean() * centred
    ratio = np.linalg.solve(total + total[0, 0] / len(unit), signal)
    bins = np.diff(cosines > edge_cosines(edges)[:, None, None], axis=0) & (unit == 0)
    slopes, forms = np.array([signal[b].sum() for b in bins]), bins @ total
    covariance = 2 * np.array([np.tensordot(forms, form.T) for form in forms])
    informations = (
        slopes[:k] @ np.linalg.solve(covariance[:k, :k], slopes[:k]) for k in (None, -1)
    )
    return [each / (np.sum(ratio * ratio.T) / 2) for each in informations]


def main() -> None:
    command_line(__doc__).parse_args()
    nside = sized(16, 4)
    mask = 1.0 * (np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.342)
    edges = chosen_edges(mask)
    rows = [
        [name, *(f"{share:.0%}" for share in shares(mask, edges, *sky))]
        for name, sky in SKIES.items()
    ]
    print(
        format_table([f"nside {nside}", f"{len(edges) - 1} bins", "without the last"], rows)
    )


if __name__ == "__main__":
    main()
