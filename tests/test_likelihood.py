"""What holds for every form, and the Gaussian and quasi-Gaussian forms themselves."""

import logging
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood.forms import FORMS, Settings
from qg_likelihood.methods import GridPosterior

from reference import recipe

FORECASTS = {  # mean and width of A, the same of k0, their correlation, and the maximum
    "gaussian": ([0.969, 0.225, 1.006, 0.095], -0.58, [1.0, 1.0]),
    "quasi_gaussian": ([0.979, 0.219, 1.028, 0.105], -0.46, [0.95, 1.0]),
}


@pytest.fixture(scope="module")
def likes(toy, measured):
    with_data = [qg.XiLikelihood(toy, form=form, data=measured) for form in FORMS]
    return with_data + [qg.XiLikelihood(toy, form=form) for form in FORECASTS]


@pytest.mark.parametrize("form", FORECASTS)
def test_the_forecast_posterior(model, form):
    axes = {"A": np.linspace(0.1, 3, 291), "k0": np.linspace(0.5, 2, 151)}
    like = qg.XiLikelihood(form=form, y_covariance="constant")
    grid = GridPosterior(
        axes, like(axes["A"][:, None, None] * model.xi(A=1, k0=axes["k0"]))
    )
    moments, correlation, maximum = FORECASTS[form]
    ours = [grid.mean["A"], grid.std["A"], grid.mean["k0"], grid.std["k0"]]
    assert_allclose(ours, moments, atol=0.005)
    assert grid.correlation[0, 1] == pytest.approx(correlation, abs=0.01)
    assert_allclose(list(grid.maximum.values()), maximum, atol=0.011)


@pytest.mark.parametrize("y_covariance", ["conditional", "constant"])
@pytest.mark.parametrize("index", [0, 8, 15])
def test_the_formula_at_a_bin(toy, model, measured, y_covariance, index):
    theory, u, n = model.xi(A=1.7, k0=0.8)[:12], toy.xi0_bins[index], 11
    s = theory[0] / toy.xi_mean[0]
    data = measured[:12] * u * s / measured[0]
    y = qg.xi_to_y(data) - qg.xi_to_y(theory) + qg.xi_to_y(toy.xi_mean[:12])
    cov = toy.y_cov[index] if y_covariance == "conditional" else toy.y_cov_full
    expected = (
        qg.logpdf_xi0(u, toy.mode_means)
        - np.log(s)
        + stats.multivariate_normal.logpdf(y, toy.y_mean[index, :n], cov[:n, :n])
        + qg.log_jacobian(data)
    )
    like = qg.XiLikelihood(toy, data=data, y_covariance=y_covariance)
    assert like(theory) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("form", "y_covariance", "tolerance"),
    [
        ("quasi_gaussian", "conditional", 1e-6),
        ("quasi_gaussian", "constant", 1e-6),
        ("saddlepoint", "conditional", 0.01),
    ],
)
def test_two_lags_integrate_to_one(toy, model, form, y_covariance, tolerance):
    built = FORMS[form](toy, 2, Settings(y_covariance=y_covariance))
    powers = model.mode_powers(A=[2.0], k0=0.75)
    loglike, total = built.given_theories(built.from_powers(powers)), 0.0
    nodes, weights = np.polynomial.legendre.leggauss(48)
    for xi0, w0 in zip(1.1 * (1 + nodes), 1.1 * weights, strict=True):
        for r1, w1 in zip(0.47 + 0.52 * nodes, 0.52 * weights, strict=True):
            total += np.exp(loglike(xi0 * np.array([1, r1]))[0]) * w0 * w1 * xi0
    assert total == pytest.approx(1, abs=tolerance)


def test_one_lag_is_the_exact_density_at_any_amplitude(toy):
    like, amplitudes = qg.XiLikelihood(toy, data=[0.3]), np.geomspace(1e-7, 1e7, 29)
    exact = [qg.logpdf_xi0(0.3, a * toy.mode_means) for a in amplitudes]
    theories = amplitudes[:, None] * toy.xi_mean[:1]
    assert_allclose(like(theories), exact, rtol=1e-4, atol=1e-7)
    assert_allclose([like(xi) for xi in theories], exact, rtol=1e-4, atol=1e-7)


def test_smooth_between_the_bins_and_beyond(toy, measured):
    """A step or a kink would stand out in the third differences."""
    t = np.linspace(-3, 3, 6001)
    values = qg.XiLikelihood(toy, data=measured)(np.exp(t)[:, None] * toy.xi_mean)
    exact_part = qg.logpdf_xi0(measured[0] * np.exp(-t), toy.mode_means)
    assert np.abs(np.diff(values - exact_part, 3)).max() / 1e-3**3 < 1e3


@pytest.mark.parametrize("form", ["gaussian", "gaussian_at_theta"])
def test_gaussian_forms_against_scipy(toy, model, measured, caplog, form):
    caplog.set_level(logging.INFO)
    powers = model.mode_powers(A=1.3, k0=1.1)
    at = toy.mode_powers if form == "gaussian" else powers
    modes = np.cos(np.outer(np.arange(31), np.arange(1, 32)) * np.pi / 32) * at / 50
    mean = model.field.expected_xi(powers)[:31]
    expected = stats.multivariate_normal.logpdf(measured[:31], mean, modes @ modes.T)
    like = qg.XiLikelihood(toy, form=form, data=measured)
    assert like(mode_powers=powers) == pytest.approx(expected, abs=1e-7)
    assert "Dropping lag 31," in caplog.text


def test_the_gaussian_keeps_every_free_lag_of_a_steep_spectrum():
    bundle = qg.calibrate(recipe(n_grid=256, n_lags=10))
    data = qg.XiModel(bundle.field).simulate(0, A=1, k0=1)
    fixed, at_theta = (
        qg.XiLikelihood(bundle, form=form, data=data)(mode_powers=bundle.mode_powers)
        for form in ("gaussian", "gaussian_at_theta")
    )
    assert fixed == pytest.approx(at_theta, abs=0.01)


def test_pickling(likes, model):
    powers = pickle.loads(pickle.dumps(model)).mode_powers(A=1.2, k0=0.9)
    for like in likes:
        copy = pickle.loads(pickle.dumps(like))
        assert copy(mode_powers=powers) == pytest.approx(like(mode_powers=powers))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_overflow_is_not_nan(likes, toy):
    for like in likes:
        assert like(mode_powers=1e308 * toy.mode_powers) < -1e3
        assert like(mode_powers=[1e308 * toy.mode_powers])[0] < -1e3


def test_the_gaussian_keeps_a_steep_theory_that_rounding_puts_out_of_bounds(toy, model):
    steep = model.xi(A=1, k0=0.15)
    with pytest.raises(qg.BoundsError):
        qg.xi_to_y(steep)
    like = qg.XiLikelihood(toy, form="gaussian")
    assert np.isfinite([like(steep), *like(steep[None])]).all()


@given(st.floats(-8, 8), st.floats(0.55, 30))
def test_a_batch_equals_single_calls(likes, model, log_amplitude, k0):
    powers = model.mode_powers(A=[[np.exp(log_amplitude), 1.0]], k0=k0)
    for like in likes:
        singles = [like(mode_powers=row) for row in powers[0]]
        assert_allclose(like(mode_powers=powers), [singles], rtol=1e-7, atol=1e-6)


@given(st.floats(-30, 30), st.floats(-5, 5))
def test_never_nan(likes, model, log_amplitude, log_k0):
    powers = model.mode_powers(A=np.exp(log_amplitude), k0=np.exp(log_k0))
    for like in likes:
        assert like(mode_powers=powers) < np.inf
        assert like(mode_powers=[powers])[0] < np.inf


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("factor", [-1.0, 0.0, np.nan])
def test_impossible_theories_give_minus_inf_and_one_reason(
    toy, measured, caplog, form, factor
):
    like = qg.XiLikelihood(toy, form=form, data=measured)
    bad = factor * toy.mode_powers
    assert like(mode_powers=bad) == -np.inf
    values = like(mode_powers=[toy.mode_powers, bad])
    assert np.isfinite(values[0])
    assert values[1] == -np.inf
    assert caplog.text.count("is -inf because the theory") == 1


@pytest.mark.parametrize("form", FORECASTS)
def test_the_reason_names_the_lag(toy, caplog, form):
    assert qg.XiLikelihood(toy, form=form, n_lags=3)([1, 0.9, 0.5]) == -np.inf
    assert "at lag 2 it is 0.5, outside the allowed interval (0.62, 1)" in caplog.text


def test_n_lags_is_what_bundle_and_data_share(toy, measured):
    short = qg.XiLikelihood(toy, data=measured[:9])
    assert short.field.n_lags == 9
    assert short(toy.xi_mean) == qg.XiLikelihood(toy, data=measured, n_lags=9)(
        toy.xi_mean[:9]
    )
    assert qg.XiLikelihood(toy, data=np.append(measured, 9.0)).field.n_lags == 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "quasi-gaussian"}, "Did you mean 'quasi_gaussian'"),
        ({"y_covariance": "fixed"}, "choose from conditional, constant"),
        ({"n_lags": 33}, "bundle holds 32"),
        ({"n_lags": 0}, "from 1 up"),
        ({"data": [1.0, 0.5], "n_lags": 3}, "holds 2 lags"),
        ({"data": np.ma.masked_equal([1.0, 0.0], 0)}, "masked entries"),
        ({"data": "absent.txt"}, "no data file at .*absent.txt"),
        ({"bundle": "absent.npz"}, "no bundle at .*absent.npz"),
        ({"form": "saddlepoint"}, "no forecast"),
        ({"form": "gaussian_at_theta"}, "no forecast"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qg.InputError, match=message):
        qg.XiLikelihood(**options)


def test_the_wrong_kind_of_theory_is_refused(toy, measured):
    with pytest.raises(qg.InputError, match="32 lags"):
        qg.XiLikelihood(toy)(np.ones(5))
    with pytest.raises(qg.InputError, match="takes the theory as mode_powers"):
        qg.XiLikelihood(toy, form="saddlepoint", data=measured)(toy.xi_mean)
