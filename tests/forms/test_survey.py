"""The forms for a survey's bins."""

import logging
import pickle

import numpy as np
import pytest
import scipy.linalg
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sky_reference import ExactMap, cap
from survey_reference import LENSES, SOURCES, angular

import qg_likelihood as qg
from qg_likelihood.forms import Settings, find_form
from qg_likelihood.maths.quadratic_forms import Distribution

from reference import assert_rate

FORMS = "saddlepoint", "tilted", "gaussian", "gaussian_at_theta"


@pytest.fixture(scope="module")
def bundle():
    """Three tracers, with a covariance that is above the modes' here and below it there."""
    given = angular(SOURCES, SOURCES, LENSES, edges=[30, 90, 300])
    own = qg.calibrate(given).xi_cov
    scale = np.random.default_rng(0).uniform(0.7, 1.4, len(own))
    return qg.calibrate(given | {"covariance": own * np.outer(scale, scale)})


@pytest.fixture(scope="module")
def patch():
    """Some 150 pixels without noise, which have lost their mean."""
    ell = np.arange(1.0, 25)
    field = {"kind": "angular", "mask": cap(8, 52), "estimator": "map", "remove": "mean"}
    field |= {"unit": "deg", "edges": [8, 20, 35, 55, 80]}
    table = np.column_stack([ell, np.exp(-((ell / 14) ** 2)) / ell**2])
    return qg.calibrate({"field": field, "spectrum": {"file": table, "pivot": 5}})


def bands(response, dof, **rest):
    """Independent bands at k = 1, 2, .., with P = 1/k."""
    k = np.arange(1.0, len(dof) + 1)
    field = {"kind": "kernel", "response": response, "k": k, "dof": dof}
    spectrum = {"model": "power_law", "A": 1, "n": -1}
    return qg.calibrate({"field": field, "spectrum": spectrum, **rest})


def form_of(name, bundle, **settings):
    return find_form(name, bundle)(bundle, bundle.field, Settings(**settings))


def whitened(bundle, deviations):
    return np.linalg.solve(bundle.xi_cov_root.T, deviations.T).T


def levels_of_amplitude(form, bundle, data, truths):
    """The posterior probability below each truth, for a flat prior on [0.3, 2.5]."""
    nodes, grid = np.geomspace(0.3, 2.5, 7), np.linspace(0.3, 2.5, 441)
    form = form_of(form, bundle)
    values = form.given(data)(form.vector(mode_powers=np.outer(nodes, bundle.mode_powers)))
    fit = np.polynomial.polynomial.polyfit(np.log(nodes), values.T, 6)
    values = np.polynomial.polynomial.polyval(np.log(grid), fit)
    weights = np.exp(values - values.max(axis=1, keepdims=True))
    return (weights * (grid < truths[:, None])).sum(axis=1) / weights.sum(axis=1)


@pytest.mark.parametrize("form", FORMS)
def test_at_the_fiducial_the_covariance_is_the_surveys(bundle, rng, form):
    def density(data):
        return qg.XiLikelihood(bundle, form=form, data=data)(bundle.xi_mean)

    peak = density(bundle.xi_mean)
    normal = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(bundle.xi_cov_root.T)
    )
    assert peak == pytest.approx(normal.logpdf(0 * bundle.xi_mean), abs=1e-5)
    step = 0.01 * rng.standard_normal(bundle.field.size) @ bundle.xi_cov_root
    curvature = sum(density(bundle.xi_mean + s) - peak for s in (step, -step))
    assert curvature == pytest.approx(2 * (normal.logpdf(step) - peak), rel=0.15)
    covariance = bundle.scatter(bundle.field).at(bundle.mode_powers).covariance
    assert_allclose(
        whitened(bundle, whitened(bundle, covariance).T), np.eye(len(covariance)), atol=1e-6
    )


def test_draws_have_the_surveys_covariance_and_the_bands_skewness(bundle, rng, monkeypatch):
    monkeypatch.setattr(Distribution, "following", lambda self, tilt: self)
    powers = np.broadcast_to(bundle.mode_powers, (20_000, len(bundle.mode_powers)))
    xi = bundle.simulate_trials(bundle.field, powers, rng)[0]
    z = whitened(bundle, xi - bundle.xi_mean)
    assert_allclose(z.mean(axis=0), 0, atol=0.03)
    assert_allclose(np.cov(z.T), np.eye(z.shape[1]), atol=0.07)  # the tails are heavy
    assert_allclose(
        stats.skew(xi), bundle.scatter(bundle.field).skewness(), rtol=0.25, atol=0.07
    )


def test_the_cumulant_function_has_its_derivatives(bundle, rng):
    distribution = bundle.scatter(bundle.field).at(1.7 * bundle.mode_powers).modes
    s, step = (
        rng.standard_normal((2, bundle.field.size)) @ np.linalg.inv(bundle.xi_cov_root).T
    )
    here, up, down = (distribution.tilt(0.1 * s + h * step) for h in (0, 1e-5, -1e-5))
    assert (up.cumulant - down.cumulant) / 2e-5 == pytest.approx(here.mean @ step, rel=1e-5)
    assert_allclose(
        (up.mean - down.mean) / 2e-5, distribution.hessian(here) @ step, rtol=1e-4
    )
    assert_allclose(
        distribution.tilted(here).covariance,
        distribution.hessian(here),
        rtol=1e-6,
        atol=1e-22,
    )


def test_the_multipoles_of_two_tracers_are_wishart():
    """On the full sky, one bin of a quadrupole measures its three spectra."""
    field = {"kind": "angular", "area": 41252.96, "unit": "deg", "edges": [0, 40]}
    field |= {"tracers": [{"spin": 0}] * 2, "ell_max": 2, "remove": "dipole"}
    bundle = qg.calibrate(
        {"field": field, "spectrum": {"file": [[1, 2, -0.7, 1], [2, 2, -0.7, 1]]}}
    )
    per_power, measured = bundle.xi_mean[2], np.array([[3.1, -0.2], [-0.2, 0.6]])
    like = qg.XiLikelihood(bundle, data=per_power * measured[np.triu_indices(2)])
    theories = np.array([[2, -0.7, 1], [1, 0.3, 0.5], [5, 1, 3]])
    exact = [
        stats.wishart(5, theory[[[0, 1], [1, 2]]] / 5).logpdf(measured)
        for theory in theories
    ]
    assert_allclose(
        np.diff(like(mode_powers=theories.repeat(2, axis=1))), np.diff(exact), atol=1e-3
    )


@pytest.mark.parametrize("form", ["saddlepoint", "tilted"])
def test_bands_that_are_measured_one_by_one_are_gamma_distributed(rng, form):
    """The saddlepoint is then exact but for Stirling's formula, whatever the spectrum."""
    dof = np.array([3.0, 5, 9, 20])
    data, theories = rng.uniform(0.1, 1, 4), rng.uniform(0.1, 1.5, (6, 4))
    exact = stats.gamma.logpdf(data, dof / 2, scale=2 * theories / dof).sum(axis=1)
    found = qg.XiLikelihood(bands(np.eye(4), dof), form=form, data=data)(
        mode_powers=theories
    )
    assert_allclose(found - exact, np.sum(1 / (6 * dof)), atol=2e-3)


def test_intervals_hold_the_truth_for_maps_that_have_lost_their_mean(patch, rng):
    truths = rng.uniform(0.3, 2.5, 500)
    powers = np.outer(truths, patch.mode_powers)
    data = patch.simulate_trials(patch.field, powers, rng)[0]
    assert "Measured on Gaussian maps" in patch.how_simulated(patch.field, len(truths))
    below = levels_of_amplitude("saddlepoint", patch, data, truths)
    for level in 0.6827, 0.9545:
        assert_rate(np.abs(below - 0.5) < level / 2, level)
    below = levels_of_amplitude("gaussian", patch, data, truths)
    assert np.mean(np.abs(below - 0.5) < 0.9545 / 2) < 0.9


@pytest.mark.parametrize(("widest", "bins"), [(1.5, 8), (0.5, 5)])
def test_intervals_hold_the_truth_when_the_covariance_is_not_the_modes(rng, widest, bins):
    """The sky has half the modes that the field claims, and is drawn here, ℓ by ℓ."""
    ell = np.arange(1.0, 41)
    response = np.cos(np.outer(np.linspace(0, widest, bins), ell))
    terms = response / ell
    bundle = bands(response, ell, covariance=terms * 4 / ell @ terms.T)
    truths = rng.uniform(0.3, 2.5, 500)
    data = truths[:, None] * (rng.chisquare(ell / 2, (500, 40)) * 2 / ell) @ terms.T
    below = levels_of_amplitude("saddlepoint", bundle, data, truths)
    for level in 0.6827, 0.9545:
        assert_rate(np.abs(below - 0.5) < level / 2, level)


def test_extra_noise_in_a_covariance_does_not_scale_as_signal():
    given = angular(SOURCES, SOURCES, area=150, edges=np.geomspace(1, 50, 6))
    own = qg.calibrate(given)
    extra = np.diag(own.xi_cov.diagonal())
    bundle, xi = qg.calibrate(given | {"covariance": own.xi_cov + extra}), own.xi_mean
    for A in 0.5, 1.5:
        true = own.field.covariance(A * own.mode_powers) + extra
        model = bundle.scatter(bundle.field).at(A * own.mode_powers).covariance
        errors = [(xi @ np.linalg.solve(matrix, xi)) ** -0.5 for matrix in (model, true)]
        assert errors[0] == pytest.approx(errors[1], rel=0.07)


def test_xi_alone_finds_the_power_below_the_smallest_bin(bundle, rng):
    model, data = qg.XiModel(bundle.field, "table"), bundle.simulate({"n": 0.4}, rng)[0]
    powers = model.mode_powers(A=[0.6, 1.5, 2.0], n=[0.6, 0.3, -0.5])
    powers[:, bundle.field.labels["tracer1"] == 3] *= 2  # a bias for the lenses
    powers[
        :, (bundle.field.labels["tracer1"] < 3) & (bundle.field.labels["tracer2"] == 3)
    ] *= 2**0.5
    like, xi = qg.XiLikelihood(bundle, data=data), bundle.field.expected_xi(powers)
    assert (like.form, like.needs) == ("saddlepoint", "mode_powers")
    assert_allclose(like(xi), like(mode_powers=powers), atol=2e-3)
    assert_allclose(qg.XiLikelihood(bundle, form="tilted", data=data)(xi), like(xi))
    # Powers that do not give the theory's ξ are passed over.
    assert_allclose(like(xi, mode_powers=2 * powers), like(xi))


@pytest.mark.parametrize("form", FORMS)
def test_the_constraint_can_be_added_to_a_plain_xi(patch, form):
    powers = qg.XiModel(patch.field, "table").mode_powers(A=1.4, n=0.3)
    xi, constraint = (
        patch.field.expected_xi(powers),
        patch.field.integral_constraint(powers),
    )
    like, adding = (
        qg.XiLikelihood(patch, form=form, data=patch.xi_mean, add_constraint=add)
        for add in (False, True)
    )
    assert adding(xi - constraint) == pytest.approx(like(xi), abs=0.01)
    assert abs(like(xi - constraint) - like(xi)) > 1


class Powers(Theory):
    params = {"A": None}  # noqa: RUF012

    def powers(self, field):
        return qg.XiModel(field, "table").mode_powers(A=self.provider.get_param("A")) * (
            1 + 0.5 * np.sin(field.wavenumbers)
        )


class OnlyPowers(Powers):
    def get_mode_powers(self, field):
        return self.powers(field)


class OnlyXi(Powers):
    def get_xi(self, field):
        return field.expected_xi(self.powers(field))


class Both(OnlyPowers, OnlyXi):
    pass


class Biased(Both):
    def get_xi(self, field):
        return 2 * super().get_xi(field)


def test_cobaya_takes_whatever_the_theory_gives(patch, workdir, caplog):
    patch.save("b.npz")
    np.savetxt("w.txt", 0.8 * patch.xi_mean)

    def model_of(theory, **options):
        block = {"bundle": "b.npz", "data": "w.txt", **options}
        info = {
            "theory": {"mine": theory},
            "likelihood": {"qg_likelihood.QGLikelihood": block},
        }
        return get_model(info | {"params": {"A": {"prior": {"min": 0, "max": 3}}}})

    like, field = qg.XiLikelihood(patch, data="w.txt"), patch.field
    powers = 1.2 * patch.mode_powers * (1 + 0.5 * np.sin(field.wavenumbers))
    xi, best = field.expected_xi(powers), like(mode_powers=powers)
    assert abs(like(xi) - best) > 0.01
    for theory, value in (
        (OnlyPowers, best),
        (Both, best),
        (Biased, like(2 * xi)),
        (OnlyXi, like(xi)),
    ):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            model = model_of(theory)
        assert model.loglike([1.2], return_derived=False) == pytest.approx(value)
        assert ("do not give its xi" in caplog.text) == (theory is Biased)
        assert ("add_constraint" in caplog.text) == (theory is OnlyXi)
    assert model.info()["likelihood"]["qg_likelihood.QGLikelihood"]["form"] == "saddlepoint"
    with pytest.raises(LoggedError, match="includes the constraint"):
        model_of({"external": qg.XiTheory, "spectrum": "table"}, add_constraint=True)


@pytest.mark.parametrize("form", FORMS)
def test_a_covariance_from_mocks_is_corrected(rng, form):
    own = bands(np.eye(4) + 0.3, np.full(4, 30.0))
    mocks = rng.multivariate_normal(own.xi_mean, own.xi_cov, 12)
    bundle = bands(np.eye(4) + 0.3, np.full(4, 30.0), covariance={"mocks": mocks})
    data, theories = 1.2 * own.xi_mean, np.outer([1.2, 0.7, 2.0], own.xi_mean)

    def values(correction):
        return qg.XiLikelihood(
            bundle, form=form, data=data, covariance_correction=correction
        )(theories)

    # Each is a constant, less a function of χ², less a log determinant that they share.
    none, hartlap, student = map(values, ("none", "hartlap", "sellentin_heavens"))
    chi2 = 2 * (hartlap - none - (hartlap - none)[0]) / (1 - (12 - 4 - 2) / 11)
    assert chi2[1:].min() > 1
    assert_allclose(
        student - none - (student - none)[0], chi2 / 2 - 6 * np.log1p(chi2 / 11), atol=1e-6
    )


@pytest.mark.parametrize("form", FORMS)
def test_one_theory_a_batch_and_a_pickled_copy_agree(bundle, rng, form):
    data = bundle.simulate({"A": 1.2}, rng)[0]
    like = qg.XiLikelihood(
        bundle, form=form, data=data, cuts={"statistic": "w", "min": 100}
    )
    powers = qg.XiModel(bundle.field, "table").mode_powers(A=[0.5, 1.0, 2.0], n=0.1)
    copy = pickle.loads(pickle.dumps(like))
    assert_allclose(
        like(mode_powers=powers), [copy(mode_powers=one) for one in powers[::-1]][::-1]
    )
    assert like(np.full(bundle.field.size, np.nan)) == -np.inf


@given(
    seed=st.integers(0, 2**32),
    log_sigmas=st.floats(-3, 6),
    log_amplitude=st.floats(-3, 3) | st.sampled_from([-300, -20, 20, 150, 300]),
    noisy=st.booleans(),
)
def test_nothing_finite_defeats_the_solver(
    bundle, patch, seed, log_sigmas, log_amplitude, noisy
):
    own, rng = bundle if noisy else patch, np.random.default_rng(seed)
    z = rng.standard_normal(own.field.size) * 10.0**log_sigmas
    far, powers = own.xi_mean + z @ own.xi_cov_root, own.mode_powers * 10.0**log_amplitude
    best = qg.XiLikelihood(own, data=own.xi_mean)
    values = qg.XiLikelihood(own, data=far)(mode_powers=powers), best(far)
    # Without noise, the faintest theory's variance is below the range of float64.
    assert np.isfinite(values[0]) == (
        log_amplitude < 20 and (noisy or log_amplitude > -300)
    )
    assert np.isfinite(values[1])
    if log_sigmas > 2:  # a search that gave up would leave the value too high
        assert values[1] < best(own.xi_mean)
        assert qg.XiLikelihood(own, data=far)(own.xi_mean) < best(own.xi_mean) - 10


def test_one_bin_suggests_the_fiducials_shape_at_any_amplitude():
    ell = np.arange(1.0, 2001)
    field = {"kind": "angular", "area": 41252.96, "unit": "deg", "edges": [1, 2]}
    field["tracers"] = [{"spin": 0, "noise": 1e-8}]
    table = np.column_stack([ell, 1e-4 / ell**2])
    bundle = qg.calibrate({"field": field, "spectrum": {"file": table}})
    like = qg.XiLikelihood(bundle, data=bundle.xi_mean)
    powers = np.outer([10, 3e5, 1e6], bundle.mode_powers)
    assert_allclose(like(like.field.expected_xi(powers)), like(mode_powers=powers))
    assert np.isfinite(like(1e6 * bundle.xi_mean + 1))


def test_what_the_forms_refuse(bundle, caplog):
    with pytest.raises(qg.InputError, match=r"even lags.*Use form: saddlepoint"):
        qg.XiLikelihood(bundle, form="quasi_gaussian", data=bundle.xi_mean)
    with pytest.raises(qg.InputError, match="sigma from the fiducial; check their units"):
        qg.XiLikelihood(bundle, data=1e9 * bundle.xi_mean)
    with pytest.raises(
        qg.InputError, match="add_constraint is for a field of kind angular"
    ):
        qg.XiLikelihood("toy", add_constraint=True)
    assert qg.XiLikelihood(bundle)(mode_powers=-bundle.mode_powers) == -np.inf
    assert "spectrum is negative" in caplog.text


def test_a_correlation_over_one_is_impossible(bundle, caplog):
    like, labels = qg.XiLikelihood(bundle, data=bundle.xi_mean), bundle.field.labels
    crossed = (labels["tracer1"] == 1) & (labels["tracer2"] == 3)
    assert np.isfinite(like(mode_powers=bundle.mode_powers * np.where(crossed, 1.5, 1)))
    assert like(mode_powers=bundle.mode_powers * np.where(crossed, 2.5, 1)) == -np.inf
    assert "the cross spectra are larger than" in caplog.text


@pytest.fixture(scope="module")
def smooth():
    """Fourteen bins on a map that has only a few dozen modes with power."""
    ell = np.arange(1.0, 31)
    field = {"kind": "angular", "mask": cap(16, 50), "estimator": "map", "remove": "mean"}
    field |= {"unit": "deg", "edges": np.linspace(4, 88, 15)}
    table = np.column_stack([ell, np.exp(-((ell / 9) ** 2)) / ell**2])
    given = {"field": field, "spectrum": {"file": table, "pivot": 5}}
    return qg.calibrate(given, test_maps=False)


def test_fine_bins_do_not_each_measure_the_amplitude_anew(smooth, rng):
    """They would, if the Gaussian part stayed at the theory's powers."""
    truths = rng.uniform(0.3, 2.5, 300)
    data = smooth.simulate_trials(smooth.field, np.outer(truths, smooth.mode_powers), rng)[
        0
    ]
    below = levels_of_amplitude("saddlepoint", smooth, data, truths)
    for level in 0.6827, 0.9545:
        assert_rate(np.abs(below - 0.5) < level / 2, level)


def test_far_from_the_data_log_l_falls_steadily_and_has_no_wall(smooth, rng):
    amplitudes = np.geomspace(1e-3, 1e3, 25)
    for n in -3, -1.5, 0, 1.5:
        like = qg.XiLikelihood(smooth, data=smooth.simulate({}, rng)[0])
        values = like(
            mode_powers=qg.XiModel(like.field, "table").mode_powers(A=amplitudes, n=n)
        )
        steps, peak = np.diff(values), values.argmax()
        assert np.all(steps[:peak] > 0)
        assert np.all(steps[peak:] < 0)
        # A χ² grows at most as 1/A², which is 3.2 times in a step.
        drops = 20 + values[peak] - values
        assert np.abs(np.diff(np.log(drops))).max() < np.log(3.3)
        assert drops[0] > 5 * drops[4]  # power that the theory lacks costs as 1/A


@pytest.mark.parametrize("entry", range(4))
def test_one_bins_density_is_as_near_to_the_exact_one_as_a_saddlepoint_can_be(patch, entry):
    """That is the inverse transform of Π (1 - 2itλ)^-½, for the eigenvalues of M Σ.

    Where two modes carry a bin, even the saddlepoint of the exact K is 0.07 away in L1.
    """
    exact, edges = ExactMap(patch.field, 24), patch.field.bin_edges[entry]
    covariance = exact.covariances(patch.field.multipole_spectra(patch.mode_powers, 24))
    sigma = patch.xi_cov[entry, entry] ** 0.5
    values = np.linalg.eigvals(exact.forms[entry] @ covariance[0, 0]).real / sigma
    values = values[np.abs(values) > 1e-8]
    x, t = values.sum() + np.linspace(-8, 10, 181), np.linspace(0, 60, 3001)
    waves = np.prod((1 - 2j * np.outer(t, values)) ** -0.5, axis=1) * np.exp(
        -1j * np.outer(x, t)
    )
    expected = np.trapezoid(waves.real, t) / np.pi
    cuts = {"min": edges[0], "max": edges[1]}
    form = find_form("saddlepoint", patch)(
        patch, qg.XiLikelihood(patch, cuts=cuts).field, Settings()
    )
    found = sigma * np.exp(
        form.given(sigma * x[:, None])(form.vector(mode_powers=patch.mode_powers))
    )
    s = np.linspace(0.5 / values.min(), 0.5 / values.max(), 10_001)[1:-1]
    tilted = values / (1 - 2 * np.outer(s, values))
    logs = np.log(tilted / values).sum(axis=1) / 2 - s * tilted.sum(axis=1)
    best = np.exp(logs) / np.sqrt(4 * np.pi * np.sum(tilted**2, axis=1))
    best = np.interp(x, tilted.sum(axis=1), best, left=0, right=0)
    ours, limit = (np.trapezoid(np.abs(own - expected), x) for own in (found, best))
    assert ours < limit + 0.02 < 0.12


def test_noise_that_was_smoothed_is_told_from_signal():
    """The field states white noise, but the covariance's ends where the table does."""
    ell = np.arange(1.0, 91)
    given = angular(edges=np.geomspace(60, 900, 8))
    given["spectrum"]["file"] = np.column_stack([ell, 1e-5 * (ell / 30) ** -1.2])
    own = qg.calibrate(given)

    def true(A):
        noise = 1e-6 * (own.field.wavenumbers <= 90)
        return own.field.covariance(A * own.mode_powers + noise, np.zeros(1))

    bundle = qg.calibrate(given | {"covariance": true(1)})
    assert "smoothed noise power 1e-06" in bundle.fitted.describe(np.zeros(1))
    found = bundle.scatter(bundle.field).at(0.3 * own.mode_powers).covariance
    assert_allclose(scipy.linalg.eigvalsh(found, true(0.3)), 1, atol=0.1)


def test_planck(public_data):
    """The amplitudes are those of a saddlepoint that keeps all the signal's modes."""
    folder = public_data / "planck"
    low, high, data, mean, sigma, skewness = np.loadtxt(folder / "reference.txt").T
    field = {"kind": "angular", "mask": folder / "mask_16.fits", "estimator": "map"}
    field |= {"remove": "dipole", "unit": "deg", "edges": [*low, high[-1]]}
    bundle = qg.calibrate({"field": field, "spectrum": {"file": folder / "cl_16.txt"}})
    assert_allclose((bundle.xi_mean - mean) / sigma, 0, atol=0.005)
    assert_allclose(np.sqrt(bundle.xi_cov.diagonal()), sigma, rtol=0.01)
    assert_allclose(bundle.scatter(bundle.field).skewness(), skewness, atol=0.03)
    grid = np.linspace(0.15, 3, 100)
    for cuts, centre, width in (None, 0.821, 0.106), ({"min": 60.5}, 0.723, 0.204):
        values = qg.XiLikelihood(bundle, data=data, cuts=cuts)(
            mode_powers=np.outer(grid, bundle.mode_powers)
        )
        weights = np.exp(values - values.max())
        assert np.average(grid, weights=weights) == pytest.approx(centre, abs=0.2 * width)
        assert np.cov(grid, aweights=weights, ddof=0) ** 0.5 == pytest.approx(
            width, rel=0.1
        )
