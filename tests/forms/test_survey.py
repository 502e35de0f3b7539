"""The forms for a survey's bins."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from survey_reference import LENSES, SOURCES, angular

import qg_likelihood as qg
from qg_likelihood.forms import Settings, find_form
from qg_likelihood.maths.band_tilt import _interior_point, solve_tilt
from qg_likelihood.maths.wishart import Bands

from reference import assert_rate

FORMS = "tilted", "gaussian", "gaussian_at_theta"


@pytest.fixture(scope="module")
def bundle():
    """Three tracers, with a covariance that is above the modes' here and below it there."""
    given = angular(SOURCES, SOURCES, LENSES, edges=[30, 90, 300])
    own = qg.calibrate(given).xi_cov
    scale = np.random.default_rng(0).uniform(0.7, 1.4, len(own))
    return qg.calibrate(given | {"covariance": own * np.outer(scale, scale)})


def form_of(name, bundle, **settings):
    return find_form(name, bundle)(bundle, bundle.field, Settings(**settings))


def whitened(bundle, deviations):
    return np.linalg.solve(bundle.xi_cov_root.T, deviations.T).T


@pytest.mark.parametrize("form", ["tilted", "gaussian"])
def test_the_curvature_at_the_fiducial_is_the_surveys_covariance(bundle, rng, form):
    like = qg.XiLikelihood(bundle, form=form, data=bundle.xi_mean)
    for z in 1e-2 * rng.standard_normal((5, bundle.field.size)):
        step = z @ bundle.xi_cov_root
        fall = (
            2 * like(bundle.xi_mean)
            - like(bundle.xi_mean + step)
            - like(bundle.xi_mean - step)
        )
        assert fall == pytest.approx(z @ z, rel=2e-3)
    normal = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(bundle.xi_cov_root.T)
    )
    assert like(bundle.xi_mean) == pytest.approx(normal.logpdf(0 * bundle.xi_mean))


def test_simulations_have_the_surveys_covariance(bundle, rng):
    powers = np.broadcast_to(bundle.mode_powers, (6000, len(bundle.mode_powers)))
    xi = bundle.simulate_trials(bundle.field, powers, rng)[0]
    z = whitened(bundle, xi - bundle.xi_mean)
    assert_allclose(z.mean(axis=0), 0, atol=0.055)
    assert_allclose(np.cov(z.T), np.eye(z.shape[1]), atol=0.13)  # the tails are heavy


def test_the_skewness_is_that_of_the_simulations(rng):
    bundle = qg.calibrate(angular(area=20_000, edges=[200, 600, 2000]))
    scatter = bundle.scatter(bundle.field)
    draws = scatter.draw_at(scatter.bands.spectra, 10_000, rng)
    assert_allclose(stats.skew(draws), scatter.skewness(), rtol=0.2)


def test_tilted_modes_have_the_covariance_that_the_gaussian_at_theta_uses(bundle, rng):
    xi = qg.XiModel(bundle.field, "table").xi(A=1.8, n=0.2)
    model = bundle.scatter(bundle.field).for_tilts
    tilted = solve_tilt(model, model.whitener @ (xi - bundle.xi_mean))
    draws = xi + model.draw_at(tilted.spectra, 4000, rng)
    loglike = form_of("gaussian_at_theta", bundle).given_trials(np.vstack([xi, draws]))
    peak, *values = loglike(xi[None])(np.arange(4001))[:, 0]
    assert 2 * np.mean(peak - values) == pytest.approx(len(xi), rel=0.03)
    assert np.mean(whitened(bundle, draws - xi) ** 2) > 1.3


def test_the_scatter_of_unresolved_bands_follows_the_amplitude():
    """Without noise, twice the spectrum has four times the covariance."""
    bundle = qg.calibrate(angular({"spin": 0}))
    scatter = bundle.scatter(bundle.field)

    def least_rise(model):
        factor = model.factor(solve_tilt(model, model.whitener @ bundle.xi_mean).spectra)
        return np.linalg.eigvalsh(factor @ factor.T)[0]

    assert least_rise(scatter) < least_rise(scatter.for_tilts) < 4


def test_the_cumulant_function_of_one_band_is_wisharts():
    """Two tracers, and all three of their spectra: K = -(ν/2) log det(1 - 2 C S / ν)."""
    c, pairs = np.array([[2.0, -0.7], [-0.7, 1.0]]), np.array([[0, 0], [0, 1], [1, 1]])
    bands = Bands(np.ones((1, 1)), np.zeros(3, int), pairs, np.array([5.0]), c[..., None])
    s = np.array([0.4, 0.6, -1.0])
    matrix = np.array([[0.4, 0.3], [0.3, -1.0]])
    cumulant, mean, _ = bands.cumulant(s)
    expected = -2.5 * np.log(np.linalg.det(np.eye(2) - 0.4 * c @ matrix)) - np.trace(
        c @ matrix
    )
    assert cumulant == pytest.approx(expected)
    assert_allclose(mean, (np.linalg.inv(np.linalg.inv(c) - 0.4 * matrix) - c)[*pairs.T])
    assert_allclose(bands.covariance().diagonal(), stats.wishart(5, c / 5).var()[*pairs.T])
    assert bands.cumulant(10 * s) is None


def test_bands_that_are_measured_one_by_one_follow_the_gamma_distribution(rng):
    dof, k = np.array([3.0, 5, 9, 20]), np.arange(1.0, 5)
    field = {"kind": "kernel", "response": np.eye(4), "k": k, "dof": dof}
    bundle = qg.calibrate(
        {"field": field, "spectrum": {"model": "power_law", "A": 1, "n": -1}}
    )
    truths, grid = rng.uniform(0.4, 2.5, 400), np.linspace(0.4, 2.5, 64)
    data = truths[:, None] / k * rng.chisquare(dof, (400, 4)) / dof

    def log_posterior(loglike):
        return np.mean(
            loglike(truths).diagonal() - np.log(np.exp(loglike(grid)).mean(axis=1))
        )

    def of_form(name):
        given = form_of(name, bundle).given_trials(data)
        return log_posterior(lambda a: given(a[:, None] / k)(np.arange(400)))

    exact = log_posterior(
        lambda a: stats.gamma.logpdf(
            data[:, None], dof / 2, scale=2 * a[:, None] / k / dof
        ).sum(-1)
    )
    assert exact - of_form("tilted") < 0.02
    assert exact - of_form("gaussian") > 0.2


@pytest.mark.parametrize(("widest", "bins"), [(1.5, 8), (0.5, 5)])
def test_intervals_hold_the_truth_when_the_covariance_is_not_the_modes(rng, widest, bins):
    """The sky has half the modes that the field claims, and is drawn here, ℓ by ℓ."""
    ell = np.arange(1.0, 41)
    response = np.cos(np.outer(np.linspace(0, widest, bins), ell))
    field = {"kind": "kernel", "response": response, "k": ell, "dof": ell}
    terms = response / ell
    covariance = terms * 4 / ell @ terms.T
    spectrum = {"model": "power_law", "A": 1, "n": -1}
    bundle = qg.calibrate({"field": field, "spectrum": spectrum, "covariance": covariance})
    truths, grid = rng.uniform(0.3, 2.5, 1500), np.linspace(0.3, 2.5, 221)
    data = truths[:, None] * (rng.chisquare(ell / 2, (1500, 40)) * 2 / ell) @ terms.T
    values = form_of("tilted", bundle).given_trials(data)(np.outer(grid, bundle.xi_mean))(
        np.arange(1500)
    )
    weights = np.exp(values - values.max(axis=1, keepdims=True))
    below = (weights * (grid < truths[:, None])).sum(axis=1) / weights.sum(axis=1)
    for level in 0.6827, 0.9545:
        hits = np.abs(below - 0.5) < level / 2
        if widest > 1:
            assert_rate(hits, level)
        else:  # bins that resolve so little of the spectrum err on the wide side
            assert level < hits.mean() < level + 0.05


@pytest.mark.parametrize("form", FORMS)
def test_a_covariance_from_mocks_is_corrected(rng, form):
    own = qg.calibrate(angular())
    mocks = rng.multivariate_normal(own.xi_mean, own.xi_cov, 12)
    bundle = qg.calibrate(angular(covariance={"mocks": mocks}))
    same = qg.calibrate(angular(covariance={"file": np.cov(mocks.T), "realisations": 12}))
    assert bundle.sample_size == same.sample_size == 12
    assert_allclose(bundle.xi_cov, same.xi_cov)
    data, theories = 1.2 * own.xi_mean, np.outer([1.2, 0.7, 2.0], own.xi_mean)

    def fall(correction):
        like = qg.XiLikelihood(
            bundle, form=form, data=data, covariance_correction=correction
        )
        trials = form_of(form, bundle, covariance_correction=correction).given_trials(
            data[None]
        )
        values = like(theories)
        assert_allclose(np.diff(trials(theories)([0])[0]), np.diff(values), atol=1e-9)
        peaks = [
            qg.XiLikelihood(bundle, form=form, data=xi, covariance_correction=correction)(
                xi
            )
            for xi in theories
        ]
        return (np.array(peaks) if form == "gaussian_at_theta" else values[0]) - values

    chi2 = 2 * fall("none")
    assert_allclose(fall("hartlap"), (12 - 4 - 2) / 11 * chi2 / 2, atol=1e-9)
    assert_allclose(fall("sellentin_heavens"), 6 * np.log1p(chi2 / 11), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_one_theory_a_batch_and_a_pickled_copy_agree(bundle, rng, form):
    data = bundle.simulate({"A": 1.2}, rng)[0]
    like = qg.XiLikelihood(
        bundle, form=form, data=data, cuts={"statistic": "w", "min": 100}
    )
    theories = qg.XiModel(bundle.field, "table").xi(A=[0.5, 1.0, 2.0], n=0.1)
    copy = pickle.loads(pickle.dumps(like))
    assert_allclose(like(theories), [copy(xi[like.field.positions]) for xi in theories])
    assert like(np.full(bundle.field.size, np.nan)) == -np.inf


@pytest.mark.parametrize("amplitude", [-30.0, 0.0, 4.0, 300.0])
def test_both_solvers_reach_the_target(bundle, amplitude):
    model = bundle.scatter(bundle.field).for_tilts
    target = model.whitener @ bundle.xi_mean * (amplitude - 1)
    one, other = solve_tilt(model, target), _interior_point(model, target)
    assert_allclose(other.mean, target, atol=1e-5 * np.abs(target).max())
    assert_allclose(one.s, other.s, atol=1e-5 * np.abs(one.s).max())


@pytest.fixture(scope="module")
def tilted(bundle):
    return qg.XiLikelihood(bundle, form="tilted", data=1.1 * bundle.xi_mean)


@given(
    seed=st.integers(0, 2**32), log_sigmas=st.floats(-3, 6) | st.sampled_from([8, 100, 300])
)
def test_no_theory_defeats_the_solver(bundle, tilted, seed, log_sigmas):
    z = np.random.default_rng(seed).standard_normal(bundle.field.size) * 10.0**log_sigmas
    value = tilted(bundle.xi_mean + z @ bundle.xi_cov_root)
    assert value < tilted(tilted.data)
    assert np.isfinite(value) == (log_sigmas < 7)


def test_what_the_forms_refuse(bundle):
    with pytest.raises(qg.InputError, match=r"even lags.*Use form: tilted"):
        qg.XiLikelihood(bundle, data=bundle.xi_mean)
    with pytest.raises(qg.InputError, match="sigma from the fiducial; check their units"):
        qg.XiLikelihood(bundle, form="tilted", data=1e9 * bundle.xi_mean)
