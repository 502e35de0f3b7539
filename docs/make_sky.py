"""Write the files data/sky_*: a simulated CMB at large angles, and galaxies behind dust."""

import healpy as hp
import numpy as np

NSIDE, ELL_MAX, BEAM = 8, 23, np.radians(15)

# The Sachs-Wolfe plateau, ℓ(ℓ+1) C_ℓ / 2π = 1000 µK².
ell = np.arange(2, ELL_MAX + 1)
cl = 2 * np.pi * 1000 / (ell * (ell + 1))
np.savetxt("data/sky_cl.txt", np.c_[ell, cl], fmt=["%d", "%.6g"], header="ell C_ell")

rng = np.random.default_rng(0)
degree, order = hp.Alm.getlm(ELL_MAX)


def unit_alm() -> np.ndarray:
    real, imaginary = rng.normal(size=(2, len(degree)))
    return np.where(order == 0, real, (real + 1j * imaginary) / np.sqrt(2))


def root(spectrum: np.ndarray) -> np.ndarray:
    return np.sqrt(np.r_[0, 0, spectrum])[degree]


of_cmb = unit_alm()
sky = hp.alm2map(of_cmb * (root(cl) * hp.gauss_beam(BEAM, ELL_MAX)[degree]), NSIDE)

# The galaxies are correlated with the CMB far more strongly than real ones.
galaxies, correlation = 2e-4 / ell, 0.5
table = np.c_[ell, cl, correlation * np.sqrt(cl * galaxies), galaxies]
np.savetxt("data/sky_cross_cl.txt", table, "%.6g", header="ell C11 C12 C22")
alm = (correlation * of_cmb + np.sqrt(1 - correlation**2) * unit_alm()) * root(galaxies)
overdensity = hp.ud_grade(hp.alm2map(alm, 8 * NSIDE), NSIDE)
x, y, z = hp.pix2vec(NSIDE, np.arange(len(sky)))
dust = np.exp(-3 * np.abs(z)) * (1.5 + x * y + x)
selection = (3 * (0.8 * z + 0.6 * y) + 0.6).clip(0, 1) * (np.abs(z) > 0.2)
counts = rng.poisson(20_000 * selection * (1 + overdensity - 0.2 * dust))

maps = {"map": sky, "mask": np.abs(z) > np.sin(np.radians(20)), "dust": dust}
for name, values in (maps | {"counts": counts, "selection": selection}).items():
    hp.write_map(f"data/sky_{name}.fits", values, dtype="f4", coord="G", overwrite=True)
