"""Masked, noisy, non-periodic sightlines."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import gamma

import qg_likelihood as qg
from qg_likelihood import methods
from qg_likelihood._support import threads
from qg_likelihood.cli import main
from qg_likelihood.fields import SightlinesField

from reference import (
    OwnTheory,
    assert_covers,
    cobaya_input,
    flat,
    pixel_covariance,
    sightlines_recipe,
)

LINES = [
    {
        "n_pixels": 40,
        "masked": [0, 7, "20-25"],
        "noise": list(np.linspace(0.1, 0.9, 40)),
        "resolution": 0.7,
    },
    {"n_pixels": 5, "noise": 0.3, "count": 3},
    {"n_pixels": 90, "masked": ["60-89"], "resolution": 1.5},
]
SURVEY = [
    {"n_pixels": 64, "masked": [5, "30-36"], "noise": 0.2, "count": 2},
    {"n_pixels": 45, "masked": ["10-12", 40], "noise": list(np.linspace(0.1, 0.5, 45))},
]


@pytest.fixture(scope="module")
def survey():
    return qg.calibrate(sightlines_recipe(SURVEY, n_lags=16, realisations=40_000))


def by_matrices(field, power):
    """The mean ξ as a trace over each sightline's covariance, and ξ0's variance."""
    sums, variance = np.zeros(field.n_lags), 0.0
    for line in field.sightlines:
        cov = pixel_covariance(lambda k, z=line.z: power(k, z), field, line)
        keep = np.diag(line.good)
        if field.remove_mean:
            keep = keep - np.outer(line.good, line.good) / line.good.sum()
        cov = keep @ cov @ keep
        sums += line.count * np.array([np.trace(cov, lag) for lag in range(field.n_lags)])
        variance += 2 * line.count * np.sum(cov**2)
    pixels = sum(line.count * line.good.sum() for line in field.sightlines)
    return sums / pixels, variance / pixels**2


@pytest.mark.parametrize(
    "options",
    [
        {"k_max": np.pi / 1.5},
        {"k_max": 7.3, "remove_mean": False},
        {"k_max": 30.0, "pixel_window": True},
        {"k_max": 2 * np.pi, "rebin": 3},
    ],
)
def test_mean_and_scatter_against_covariance_matrices(options):
    field = SightlinesField(n_lags=12, spacing=1.5, sightlines=LINES, **options)
    mean, variance = by_matrices(field, lambda k, z: 2 * 1.3 * 4 / (1 + 16 * k**2))
    model = qg.XiModel(field, "exponential")
    assert_allclose(model.xi(A=1.3, r0=4), mean, atol=1e-4 * mean[0])

    powers, count = model.mode_powers(A=1.3, r0=4), 30_000
    xi = field.simulate(np.tile(powers, (count, 1)), np.random.default_rng(0))
    assert (np.abs(xi.mean(axis=0) - mean) < 4 * xi.std(axis=0) / np.sqrt(count)).all()
    error = np.sqrt((stats.kurtosis(xi[:, 0]) + 2) / count)
    assert xi[:, 0].var() / variance == pytest.approx(1, abs=4 * error)


@pytest.mark.parametrize("n_pixels", [20, 1000])
@pytest.mark.parametrize(
    ("spectrum", "shape", "remove_mean", "tolerance"),
    [
        ("exponential", 300, False, 1e-4),
        ("exponential", 1e4, True, 1e-3),
        ("power_law", -2, True, 1e-3),
        ("power_law", -2.5, True, 1e-3),
    ],
)
def test_correlations_far_longer_than_a_sightline(
    n_pixels, spectrum, shape, remove_mean, tolerance
):
    """Against the closed forms of c(r), which for a power law holds up to a constant."""
    r, lines = np.arange(n_pixels), [{"n_pixels": n_pixels}]
    field = SightlinesField(
        n_lags=8, spacing=1, k_max=2000, remove_mean=remove_mean, sightlines=lines
    )
    if spectrum == "exponential":
        params, cov = {"r0": shape}, toeplitz(np.exp(-r / shape))
    else:
        factor = -1 / (2 * gamma(-shape) * np.sin(np.pi * (-shape - 1) / 2))
        params, cov = {"n": shape}, toeplitz(factor * r ** (-shape - 1.0))
    keep = np.eye(n_pixels) - remove_mean / n_pixels
    cov = keep @ cov @ keep
    exact = np.array([np.trace(cov, lag) for lag in range(8)]) / n_pixels
    model = qg.XiModel(field, spectrum)
    assert_allclose(model.xi(A=1, **params), exact, atol=tolerance * exact[0])
    xi0 = field.simulate(
        np.tile(model.mode_powers(A=1, **params), (2000, 1)), np.random.default_rng(0)
    )[:, 0]
    assert xi0.mean() == pytest.approx(exact[0], abs=4 * xi0.std() / np.sqrt(2000))


@pytest.mark.parametrize(
    ("spectrum", "options", "warned"),
    [
        ({"model": "exponential", "A": 1, "r0": 2}, {}, True),
        ({"model": "exponential", "A": 1, "r0": 2}, {"k_max": 2.0}, False),
        ({"model": "power_law", "A": 1, "n": -0.5}, {}, True),
        ({"model": "gaussian", "A": 1, "k0": 1}, {}, False),
    ],
)
def test_power_at_the_default_cut_gets_a_warning(caplog, spectrum, options, warned):
    qg.calibrate(sightlines_recipe([{"n_pixels": 30}], 4, 100, spectrum, **options))
    assert ("cut at the Nyquist frequency" in caplog.text) is warned


def test_the_mean_agrees_with_measuring_a_series_made_without_the_package(rng):
    """An autoregressive series is the exponential spectrum, with all its aliases."""
    g, rho = rng.normal(size=(20_000, 50)), np.exp(-1 / 3)
    for i in range(1, 50):
        g[:, i] = rho * g[:, i - 1] + np.sqrt(1 - rho**2) * g[:, i]
    g += 5 + 0.4 * rng.normal(size=g.shape)
    g[:, 10:17] = np.nan
    xi = np.array([qg.measure_xi(part, 10) for part in np.split(g, 50)])
    line = {"n_pixels": 50, "masked": ["10-16"], "noise": 0.4}
    field = SightlinesField(n_lags=10, spacing=1, k_max=2000, sightlines=[line])
    difference = xi.mean(axis=0) - qg.XiModel(field, "exponential").xi(A=1, r0=3)
    assert (np.abs(difference) < 4 * xi.std(axis=0) / np.sqrt(50)).all()


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({}, 1e-9), ({"rebin": 4}, 1e-9), ({"pixel_window": True}, 0.007)],
)
def test_a_flat_spectrum_is_white_by_default(options, tolerance):
    lines = [{"n_pixels": 30}]
    field = SightlinesField(
        n_lags=4, spacing=2, remove_mean=False, sightlines=lines, **options
    )
    assert_allclose(
        qg.XiModel(field, "power_law").xi(A=2, n=0), [1, 0, 0, 0], atol=tolerance
    )


@pytest.mark.parametrize("count", [3, 40])  # each redshift itself, or a grid of them
def test_each_sightline_gets_the_power_at_its_redshift(workdir, count):
    Path("evolving.py").write_text(
        "P = lambda k, z, A: A * (1 + z) ** 4 / (1 + (k * z) ** 2)"
    )
    lines = [{"n_pixels": 20 + i, "z": z} for i, z in enumerate(np.linspace(2, 4, count))]
    field = SightlinesField(n_lags=5, spacing=1, k_max=np.pi, sightlines=lines)
    mean = by_matrices(field, lambda k, z: (1 + z) ** 4 / (1 + (k * z) ** 2))[0]
    assert_allclose(qg.XiModel(field, "evolving:P").xi(A=1), mean, atol=1e-4 * mean[0])


def test_z_is_a_parameter_only_where_the_field_has_none(workdir, toy):
    Path("with_z.py").write_text("P = lambda k, z, A: A / (1 + (k * z) ** 2)")
    spectrum = {"model": "with_z:P", "A": 1}
    bundle = qg.calibrate(sightlines_recipe([{"n_pixels": 30, "z": 2}], 4, 500, spectrum))
    bundle.save("b.npz")
    alone, with_z = {"A": flat(0, 2)}, {"A": flat(0, 2), "z": 2.0}
    for name, params, fixed in ("b.npz", alone, {}), ("toy", with_z, {"z": 2}):
        like = qg.XiLikelihood(name)
        expected = like(qg.XiModel(like.field, "with_z:P").xi(A=0.9, **fixed))
        model = get_model(cobaya_input("with_z:P", params, bundle=name))
        assert model.loglikes([0.9])[0] == pytest.approx([expected])
    with pytest.raises(LoggedError, match="remove z from params"):
        get_model(cobaya_input("with_z:P", with_z, bundle="b.npz"))
    with pytest.raises(LoggedError, match=r"Requirement z .* not provided"):
        get_model(cobaya_input("with_z:P", alone))


@given(
    st.lists(st.booleans(), min_size=3, max_size=30), st.floats(-2.9, 1), st.floats(0, 2)
)
def test_mean_and_draws_are_inside_the_bounds_for_any_mask(gaps, slope, noise):
    line = {"n_pixels": 34, "masked": np.flatnonzero(gaps).tolist(), "noise": noise}
    model = qg.XiModel(SightlinesField(n_lags=4, spacing=1, sightlines=[line]), "power_law")
    xi = [model.xi(A=1, n=slope), model.simulate(0, A=1, n=slope)]
    assert np.isfinite(qg.xi_to_y(xi)).all()


def test_the_fitted_density_describes_new_measurements(survey):
    xi = survey.field.simulate(
        np.tile(survey.mode_powers, (3000, 1)), np.random.default_rng(1)
    )
    drawn = methods.QuasiGaussian.from_bundle(survey).draw(30_000, rng=2)
    assert min(stats.ks_2samp(xi, drawn).pvalue[[0, 1, 2, 8, 15]]) > 0.003 / 5


def test_coverage(workdir, survey):
    survey.save("b.npz")
    assert_covers(cobaya_input(bundle="b.npz"))


def test_threads_do_not_change_the_result(monkeypatch):
    hashes = set()
    for count in 1, 3:
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        hashes.add(qg.calibrate(sightlines_recipe(LINES, realisations=1100)).content_hash)
    assert len(hashes) == 1


def test_a_saved_or_pickled_bundle_has_the_same_field(workdir, survey):
    survey.save("b.npz")
    for copy in qg.Bundle.load("b.npz"), pickle.loads(pickle.dumps(survey)):
        assert (copy.field, copy.content_hash) == (survey.field, survey.content_hash)
        assert_allclose(copy.field.expected_xi(copy.mode_powers), survey.xi_mean)


def test_the_commands(write_yaml, survey, capsys):
    survey.save("b.npz")
    assert (
        main(["mock", "b.npz", "--params", "A=2", "k0=0.6", "--seed", "0", "-o", "m"]) == 0
    )
    info = cobaya_input(
        params={"A": flat(0.3, 5), "k0": flat(0.3, 1.5)}, bundle="b.npz", data="m"
    )
    assert main(["check", write_yaml(info)]) == 0
    report = json.loads(Path("check/check.json").read_text())
    assert report["p_value"] > 0.01
    assert report["recalibrate"]
    assert qg.calibrate("check/recalibrate.yaml").field == survey.field
    assert main(["coverage", "run.yaml", "--trials", "5", "--max-points", "64"]) == 0
    assert "saddlepoint" not in capsys.readouterr().out
    assert main(["coverage", "run.yaml", "--forms", "saddlepoint"]) == 2


@pytest.mark.parametrize("form", ["saddlepoint", "gaussian_at_theta"])
def test_forms_that_need_independent_modes_are_refused(survey, form):
    with pytest.raises(qg.InputError, match=r"periodic field.*Use form: quasi_gaussian"):
        qg.XiLikelihood(survey, form=form, data=survey.xi_mean)


def test_coverage_needs_more_than_the_mean_xi(workdir, survey):
    survey.save("b.npz")
    with pytest.raises(qg.InputError, match="simulate_xi"):
        assert_covers(cobaya_input(bundle="b.npz") | {"theory": {"own": OwnTheory}})


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ([], {}, "sightlines is empty"),
        ({"n_pixels": 9}, {}, "sightlines must be a list"),
        (
            [{"n_pixels": 9}, {"n_pixel": 9}],
            {},
            r"sightlines\[1\]: .*Did you mean 'n_pixels'",
        ),
        ([{"n_pixels": 9, "masked": [9]}], {}, "pixels from 0 to 8"),
        ([{"n_pixels": 9, "masked": [True]}], {}, "masked has True"),
        ([{"n_pixels": 9, "masked": ["0-8"]}], {}, "every pixel is masked"),
        ([{"n_pixels": 9, "noise": [1, 2]}], {}, "2 values for 9 pixels"),
        ([{"n_pixels": 9, "noise": -1}], {}, "noise cannot be negative"),
        ([{"n_pixels": 9, "z": 2}, {"n_pixels": 9}], {}, "only some sightlines have a z"),
        ([{"n_pixels": 5}], {}, "lower n_lags to 5"),
        ([{"n_pixels": 9}], {"remove_mean": "yes"}, "true or false"),
        ([{"n_pixels": 9}], {"k_max": 1e-9}, "leaves no power"),
        ([{"n_pixels": 9}], {"realisations": 20}, "Use at least 50"),
    ],
)
def test_bad_input(lines, options, message):
    with pytest.raises(qg.InputError, match=message):
        qg.calibrate(sightlines_recipe(lines, **options))
