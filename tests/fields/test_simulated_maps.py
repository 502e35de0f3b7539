"""Simulated skies, against the exact moments of their pixels and against Wigner's d."""

import sys

import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from scipy.linalg import block_diag

from qg_likelihood import XiModel
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned import AngularField
from qg_likelihood.fields.binned.mask import edge_cosines
from qg_likelihood.fields.binned.simulated_maps import simulate_maps, why_no_maps

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")


def band(nside):
    """Weights that fall from the north pole to the equator."""
    return hp.pix2vec(nside, np.arange(12 * nside**2))[2].clip(0) ** 0.5


def draws(field, powers, count):
    return simulate_maps(field, np.tile(powers, (count, 1)), np.random.default_rng(0))


def assert_mean(xi, expected):
    errors = xi.std(axis=0) / np.sqrt(len(xi))
    assert np.abs((xi.mean(axis=0) - expected) / errors).max() < 3.5


def test_a_map_has_the_moments_of_its_pixels_with_all_the_aliased_power():
    """Half of the signal's variance is beyond the band limit, and so enters as white."""
    edges, noise = np.array([10.0, 30, 60, 100]), 0.2
    field = AngularField(
        mask=band(4),
        estimator="map",
        remove="dipole",
        unit="deg",
        edges=edges,
        tracers=[{"noise": noise}],
        ell_max=300,
    )
    ell = np.arange(301.0)
    spectrum = np.append(0, 5 * ell[1:] ** -2 + 1e-3)
    xi = draws(field, spectrum[field.wavenumbers.astype(int)], 500)

    pixels = np.flatnonzero(band(4))
    n, w = np.array(hp.pix2vec(4, pixels)).T, band(4)[pixels]
    covariance = legval(n @ n.T, (2 * ell + 1) * spectrum / 4 / np.pi)
    covariance += np.diag(noise / (hp.nside2pixarea(4) * w))
    t = np.column_stack([np.ones(len(n)), n])
    kept = np.eye(len(n)) - t @ np.linalg.solve(t.T * w @ t, t.T * w)
    within = n @ n.T > edge_cosines(np.radians(edges))[:, None, None]
    pairs = np.diff(within * np.outer(w, w), axis=0)
    forms = pairs / pairs.sum(axis=(1, 2), keepdims=True) @ kept @ covariance @ kept.T
    assert_mean(xi, np.einsum("ipp->i", forms))
    sigma = np.sqrt(2 * np.einsum("ipq,iqp->i", forms, forms))
    np.testing.assert_allclose(xi.std(axis=0), sigma, rtol=0.12)


@pytest.mark.parametrize("noise", [2, 200])
def test_each_tracer_has_its_own_mask_beam_templates_and_noise(noise):
    x, y, z = vectors = np.array(hp.pix2vec(4, np.arange(192)))
    masks, variances = [band(4), 1.0 * (y > -0.2)], [0.5 + 0 * x, noise * (1 + x) ** 2]
    templates, beams = [[x**2, x * y], [z**0]], [10, 40]
    tracers = [
        {"mask": m, "pixel_variance": v, "templates": t, "beam": b}
        for m, v, t, b in zip(masks, variances, templates, beams, strict=True)
    ]
    edges, ell = np.array([10.0, 30, 70]), np.arange(31.0)
    field = AngularField(
        estimator="map", unit="deg", edges=edges, tracers=tracers, ell_max=30
    )
    spectrum, mixing = np.append(0, 3 * ell[1:] ** -2), np.array([[1, 0.8], [0.8, 2]])
    xi = draws(field, np.outer([1, 0.8, 2], spectrum[1:]).ravel(), 1000)

    cosines, windows = (
        vectors.T @ vectors,
        [hp.gauss_beam(np.radians(b), 30) for b in beams],
    )
    series = (2 * ell + 1) / 4 / np.pi * spectrum
    covariance = np.diag(np.concatenate(variances)) + np.block(
        [
            [
                mixing[a, b] * legval(cosines, series * windows[a] * windows[b])
                for b in (0, 1)
            ]
            for a in (0, 1)
        ]
    )
    kept = block_diag(
        *(
            np.eye(192) - t.T @ np.linalg.solve(t * w @ t.T, t * w)
            for t, w in zip(map(np.array, templates), masks, strict=True)
        )
    )
    rings = np.diff(
        1.0 * (cosines > edge_cosines(np.radians(edges))[:, None, None]), axis=0
    )
    forms = []
    for a, b in (0, 0), (0, 1), (1, 1):
        for pairs in rings * np.outer(masks[a], masks[b]):
            form = np.kron(np.outer(np.eye(2)[a], np.eye(2)[b]), pairs / pairs.sum())
            forms.append((form + form.T) / 2 @ kept @ covariance @ kept.T)
    assert_mean(xi, np.einsum("ipp->i", forms))
    sigma = np.sqrt(2 * np.einsum("ipq,iqp->i", forms, forms))
    np.testing.assert_allclose(xi.std(axis=0), sigma, rtol=0.1)


def test_finer_pixels_keep_the_noise_power_and_the_templates():
    x = hp.pix2vec(4, np.arange(192))[0]
    block = {"mask": band(4), "pixel_variance": 1 + x**2, "templates": [x]}
    (tracer,) = AngularField(edges=[1, 2], tracers=[block]).observed
    fine = tracer.at_nside(8)
    assert fine.noise_power == pytest.approx(tracer.noise_power)
    np.testing.assert_allclose(
        fine.templates[0].values[0], hp.ud_grade(x, 8)[fine.mask.pixels]
    )
    np.testing.assert_allclose(fine.at_nside(4).noise_variances(), tracer.noise_variances())


def test_a_model_under_a_mask_simulates_maps_or_says_that_it_does_not(monkeypatch, caplog):
    field = AngularField(mask=band(4), estimator="map", unit="deg", edges=[10, 40])
    model = XiModel(field, "power_law")
    expected = draws(field, model.mode_powers(A=1, n=-3), 1)[0]
    assert np.array_equal(model.simulate(0, A=1, n=-3), expected)
    monkeypatch.setattr("qg_likelihood.fields.binned.simulated_maps._ALL_SECONDS", 0)
    model.simulate(0, A=1, n=-3)
    assert "not from maps, because each map" in caplog.text


def test_a_catalogue_of_shear_and_counts_has_the_signs_and_sizes_of_the_whole_sky():
    options = {"unit": "deg", "edges": [25, 60, 100], "ell_max": 4}
    options["tracers"] = [{"spin": 0, "noise": 0.01}, {"spin": 2, "noise": 0.01}]
    field = AngularField(mask=np.ones(48), **options).cut(np.arange(8) != 3)
    powers = np.repeat([2.0, 1.2, 1.0], 4) * (field.wavenumbers > 1) / field.wavenumbers**2
    expected = AngularField(area=41252.96, **options).expected_xi(powers)[field.positions]
    xi = draws(field, powers, 100)
    assert_mean(xi, expected)
    assert (np.abs(expected) > xi.std(axis=0))[field.statistics == "gamma_t"].any()


def test_each_row_has_its_own_spectrum_and_a_seed_repeats():
    field = AngularField(mask=band(4), estimator="map", unit="deg", edges=[10, 40])
    powers = np.outer([1, 1e6], field.wavenumbers**-3.0)
    xi, again = (simulate_maps(field, powers, np.random.default_rng(1)) for _ in range(2))
    assert np.array_equal(xi, again)
    assert 1e4 < xi[1, 0] / xi[0, 0] < 1e8
    assert simulate_maps(field, powers[0], np.random.default_rng(1)).shape == (1,)


def test_reasons_for_no_maps(monkeypatch):
    coarse = AngularField(mask=band(4), unit="deg", edges=[10, 40])
    fine = AngularField(mask=band(4), edges=[1, 2, 4])
    assert why_no_maps(coarse) is None
    assert "would take" in why_no_maps(coarse, count=10**9)
    assert "no mask" in why_no_maps(AngularField(area=100, edges=[1, 2]))
    with pytest.raises(InputError, match="smallest bins"):
        simulate_maps(fine, fine.wavenumbers**-2, np.random.default_rng(0))
    monkeypatch.setitem(sys.modules, "ducc0", None)
    assert "qg-likelihood[sky]" in why_no_maps(coarse)
