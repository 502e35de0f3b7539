"""Harmonics on rings, against ducc and the addition theorem."""

import ducc0
import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

from qg_likelihood.maths.harmonics import Harmonics, directions


@pytest.mark.parametrize("spin", [0, 2])
def test_a_synthesis_is_that_of_ducc(rng, spin):
    harmonics = Harmonics(*healpy.pix2ang(4, np.arange(192)), 20)
    ell, m = healpy.Alm.getlm(20)
    alm = rng.standard_normal((1 + spin // 2, 2 * len(ell))).view(complex) * (ell >= spin)
    alm[:, m == 0] = alm[:, m == 0].real
    expected = ducc0.sht.synthesis(
        alm=alm, lmax=20, spin=spin, **ducc0.healpix.Healpix_Base(4, "RING").sht_info()
    )
    units, real = np.array([1, 1j] if spin else [1]), np.zeros((len(alm), 21 * 22))
    real[:, harmonics.starts[ell] + 2 * m] = alm.real * np.where(m, 2**0.5, 1)
    real[:, harmonics.starts[ell] + 2 * m + 1] = -alm.imag * 2**0.5
    found = harmonics.synthesis(real.T, spin) @ units
    assert_allclose(found, units @ expected, atol=1e-11)
    other = (units @ rng.standard_normal(expected.shape))[:, None]
    adjoint = np.vdot(harmonics.analysis(other, spin), real[0])
    assert adjoint == pytest.approx(
        np.vdot(other, harmonics.synthesis(real[:1].T, spin)).real
    )


def test_a_small_patch_needs_few_multipoles_and_orders(rng):
    theta, phi = np.sort(rng.uniform(0, 0.02, 40)), rng.uniform(0, 2 * np.pi, 40)
    harmonics, points = Harmonics(theta, phi, 2000), directions(theta, phi)
    assert harmonics.starts[-1] < 2000**2 / 200
    ell = np.arange(2100)
    spectrum = np.exp(-((ell / 600) ** 2)) / (ell + 10)
    legendre = eval_legendre(ell, (points @ points[0]).clip(-1, 1)[:, None])
    expected = legendre @ ((2 * ell + 1) * spectrum) / (4 * np.pi)
    modes = harmonics.analysis(np.eye(40), 0)
    found = modes.T @ (harmonics.spread(spectrum[harmonics.ell]) * modes)
    assert_allclose(found[0], expected, atol=1e-3 * expected[0])


@pytest.mark.parametrize(("colatitude", "ell_max"), [(0.37, 5000), (1e-3, 120_000)])
def test_high_orders_do_not_underflow(colatitude, ell_max):
    """Σ_m |Y_ℓm|² = (2ℓ + 1)/4π."""
    harmonics = Harmonics(np.full(2, colatitude), np.array([0, 0.03]), ell_max)
    found = harmonics.summed(harmonics.analysis(np.eye(2), 0)[:, 0] ** 2)
    assert_allclose(
        found, (2 * harmonics.ell + 1) * harmonics.strides / (4 * np.pi), rtol=1e-6
    )
