"""Sightlines with weights, slopes and scales, and the two ends of their integral."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import gamma

import qg_likelihood as qg
from qg_likelihood.fields import SightlinesField

from reference import pixel_covariance, sightlines_recipe

LINES = [
    {
        "n_pixels": 40,
        "masked": [0, 7, "20-25"],
        "noise": np.linspace(0.1, 0.9, 40),
        "weights": np.linspace(3, 0, 40),
        "resolution": 0.7,
        "scale": 1.6,
    },
    {"n_pixels": 5, "noise": 0.3, "count": 3, "weights": 0.5},
    {"n_pixels": 1, "noise": 0.3},
    {"n_pixels": 70, "weights": 1 + np.arange(70) % 3, "resolution": 1.5, "scale": 0.7},
]


def estimator_matrix(weights, terms):
    """From the pixels to their weighted residuals, by least squares."""
    trends, root = np.vander(np.arange(len(weights)), terms), np.diag(np.sqrt(weights))
    fit = trends @ np.linalg.pinv(root @ trends) @ root
    return np.diag(weights) @ (np.eye(len(weights)) - fit)


def trends(terms):
    return {"remove_mean": terms > 0, "remove_slope": terms > 1}


@pytest.mark.parametrize("terms", [0, 1, 2])
def test_mean_and_scatter_against_covariance_matrices(terms):
    how = {"k_max": 9.0, "pixel_window": True, "rebin": 1}
    field = SightlinesField(
        n_lags=12, spacing=1.5, sightlines=LINES, **how, **trends(terms)
    )
    sums, variance, norm = np.zeros(12), 0.0, 0.0
    for line in field.sightlines:
        own = SimpleNamespace(spacing=1.5 * line.scale, **how)
        weights = line.good * line.weights
        keep = estimator_matrix(weights, terms)
        cov = keep @ pixel_covariance(lambda k: 10.4 / (1 + 16 * k**2), own, line) @ keep.T
        sums += line.count * np.array([np.trace(cov, lag) for lag in range(12)])
        variance += 2 * line.count * np.sum(cov**2)
        norm += line.count * weights @ weights
    mean, model = sums / norm, qg.XiModel(field, "exponential")
    assert_allclose(model.xi(A=1.3, r0=4), mean, atol=1e-5 * mean[0])

    powers, count = model.mode_powers(A=1.3, r0=4), 20_000
    xi = field.simulate(np.tile(powers, (count, 1)), np.random.default_rng(0))
    assert (np.abs(xi.mean(axis=0) - mean) < 4 * xi.std(axis=0) / np.sqrt(count)).all()
    error = np.sqrt((stats.kurtosis(xi[:, 0]) + 2) / count)
    assert xi[:, 0].var() * norm**2 / variance == pytest.approx(1, abs=4 * error)


def test_each_scale_has_its_own_nyquist_frequency():
    lines = [{"n_pixels": 30}, {"n_pixels": 30, "scale": 4}]
    field = SightlinesField(n_lags=3, spacing=2, remove_mean=False, sightlines=lines)
    xi = qg.XiModel(field, "power_law").xi(A=8, n=0)
    assert_allclose(xi, [(8 / 2 + 8 / 8) / 2, 0, 0], atol=1e-6)


@given(st.integers(0, 2), st.integers(0, 1000))
def test_the_estimator_against_least_squares(terms, seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=(3, 20)), rng.exponential(size=(3, 20))
    weights[rng.random((3, 20)) < 0.2] = 0
    h = [estimator_matrix(w, terms) @ g for g, w in zip(values, weights, strict=True)]
    expected = sum(np.correlate(row, row, "full")[19:25] for row in h) / np.sum(weights**2)
    values += np.vander(np.arange(20), terms) @ rng.normal(size=terms)
    values[0, weights[0] == 0] = np.nan
    xi = qg.measure_xi(values, 6, weights=1e200 * weights, **trends(terms))
    assert_allclose(xi, expected, atol=1e-12)
    assert np.isfinite(qg.xi_to_y(xi)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.ones(3)}, r"weights has shape \(3,\)"),
        ({"weights": -1}, "a weight is negative"),
        ({"weights": np.nan}, "must be finite"),
        ({"weights": 0}, "every pixel is masked"),
        ({"weights": 1, "periodic": True}, "a periodic field has no weights"),
        ({"remove_slope": True, "remove_mean": False}, "remove both, or neither"),
    ],
)
def test_bad_weights(rng, options, message):
    with pytest.raises(qg.InputError, match=message):
        qg.measure_xi(rng.normal(size=9), 3, **options)


def red_field(terms, n_pixels=50):
    lines = [{"n_pixels": n_pixels}]
    return SightlinesField(
        n_lags=8, spacing=1, k_max=2000, sightlines=lines, **trends(terms)
    )


@pytest.mark.parametrize("n_pixels", [50, 600])
@pytest.mark.parametrize(
    ("terms", "n"), [(0, -0.9), (0, -0.95), (0, -0.999), (1, -2.9), (2, -3.5), (2, -4.9)]
)
def test_power_laws_that_barely_converge(terms, n, n_pixels):
    """c(r) ∝ r^(-n - 1), up to the polynomial that is removed."""
    r = np.arange(1.0, n_pixels)
    row = np.append(0, gamma(n + 1) * np.cos(np.pi * (n + 1) / 2) / np.pi * r ** (-n - 1))
    if terms == 0:  # here the cut at k_max matters, and its first term is enough
        row += np.append(2000 ** (n + 1) / (n + 1), 2000**n * np.sin(2000 * r) / r) / np.pi
    keep = estimator_matrix(np.ones(n_pixels), terms)
    cov = keep @ toeplitz(row) @ keep
    exact = np.array([np.trace(cov, lag) for lag in range(8)]) / n_pixels
    model = qg.XiModel(red_field(terms, n_pixels), "power_law")
    assert_allclose(model.xi(A=1, n=n), exact, atol=1e-4 * exact[0])
    powers = np.tile(model.mode_powers(A=1, n=n), (500, 1))
    xi0 = model.field.simulate(powers, np.random.default_rng(0))[:, 0]
    assert xi0.mean() == pytest.approx(exact[0], abs=4 * xi0.std() / np.sqrt(500))


@pytest.mark.parametrize(
    ("terms", "n", "remedy"),
    [
        (0, -1.5, "remove_mean"),
        (0, -1, "remove_mean"),
        (1, -3, "remove_slope"),
        (2, -6, "flat"),
    ],
)
def test_a_spectrum_that_diverges_is_refused(terms, n, remedy):
    spectrum = {"model": "power_law", "A": 1, "n": n}
    with pytest.raises(qg.InputError, match=f"xi is infinite.*{remedy}"):
        qg.calibrate(
            sightlines_recipe([{"n_pixels": 50}], 4, 100, spectrum, **trends(terms))
        )
    with pytest.raises(qg.InputError, match="xi is infinite"):
        qg.XiModel(red_field(terms), "power_law").xi(A=1, n=[0, n])


@pytest.mark.parametrize("form", ["quasi_gaussian", "gaussian"])
@pytest.mark.parametrize("extra", [{}, {"range": {"n": [-0.8, 0]}}])
def test_a_chain_may_propose_a_spectrum_that_diverges(form, extra):
    spectrum, lines = {"model": "power_law", "A": 1, "n": -0.5}, [{"n_pixels": 50}]
    recipe = sightlines_recipe(lines, 4, 400, spectrum, remove_mean=False, k_max=2)
    bundle = qg.calibrate(recipe | extra)
    like = qg.XiLikelihood(bundle, data=bundle.xi_mean, form=form)
    powers = qg.XiModel(bundle.field, "power_law").mode_powers(A=1, n=[-0.6, -1.5])
    assert like(mode_powers=powers[1]) == -np.inf
    assert_allclose(like(mode_powers=powers), [like(mode_powers=powers[0]), -np.inf])


PLAIN = {"n_pixels": 30, "count": 1000}
FLAT, DECAYING = (
    {"model": "power_law", "A": 1, "n": 0},
    {"model": "exponential", "A": 1, "r0": 2},
)


@pytest.mark.parametrize(
    ("lines", "spectrum", "options", "warning"),
    [
        ([PLAIN | {"resolution": 1e-6}], FLAT, {}, "that cut decides xi0"),
        ([PLAIN | {"resolution": 0.02}], FLAT, {}, "that cut decides xi0"),
        ([PLAIN], FLAT | {"n": 0.8}, {"pixel_window": True}, "that cut decides xi0"),
        ([PLAIN, {"n_pixels": 30, "resolution": 1}], DECAYING, {}, "Only some sightlines"),
        ([PLAIN | {"resolution": 1e-6}], FLAT, {"k_max": 2}, None),
        ([PLAIN | {"resolution": 0.1}], FLAT, {}, None),
        ([PLAIN | {"resolution": 1}], FLAT | {"n": 2}, {}, None),
        ([PLAIN | {"resolution": 1e-6}], DECAYING, {}, None),
        ([PLAIN], FLAT, {"pixel_window": True}, None),
        ([PLAIN, {"n_pixels": 30, "resolution": 1}], None, {}, None),
    ],
)
def test_a_cut_that_decides_xi_gets_a_warning(caplog, lines, spectrum, options, warning):
    qg.calibrate(sightlines_recipe(lines, 4, 60, spectrum, **options))
    assert warning in caplog.text if warning else not caplog.text
