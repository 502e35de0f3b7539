import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood import methods

from reference import PaperSum


@pytest.fixture(scope="module")
def means(toy):
    return methods.lag_mode_means(toy.field, toy.mode_powers)


@pytest.fixture(scope="module")
def xi(toy):
    return methods.simulate_xi(
        toy.field, toy.mode_powers, 100_000, rng=0, sampling="random"
    )


@given(arrays(float, st.integers(1, 8), elements=st.floats(-0.8, 0.8)))
def test_cauchy_schwarz_bounds_contain_the_strict_ones(y):
    xi = qg.y_to_xi(y, 3.0)
    gaps = np.subtract(methods.cauchy_schwarz_bounds(xi), qg.r_bounds(xi)) * [[-1], [1]]
    assert gaps.min() > -1e-9
    assert_allclose([*gaps[0, :3], *gaps[1, :4]], 0, atol=1e-9)


def test_cauchy_schwarz_is_looser_at_r4():
    xi = [1, 0.4, -0.2, 0.1, 0]
    lower = methods.cauchy_schwarz_bounds(xi)[0][-1]
    assert lower == pytest.approx(-1 + 0.5**2 / 0.8)
    assert lower < qg.r_bounds(xi)[0][-1] - 0.5


@pytest.mark.parametrize("n_grid", [16, 15])
def test_both_simulations_follow_the_exact_distribution(n_grid):
    field = methods.periodic_field(n_grid, 100.0, 8)
    powers = qg.XiModel(field).mode_powers(A=1, k0=0.4)
    g = methods.simulate_field(field, powers, 1500, rng=0)
    from_field = methods.estimate_xi(g, 8)
    assert_allclose(
        from_field[:, 3], np.mean(g * np.roll(g, -3, axis=1), axis=1), atol=1e-14
    )
    for sample in from_field, methods.simulate_xi(field, powers, 1500, rng=0):
        for lag in 0, 3:
            uniform = methods.cdf_xi(
                sample[:, lag], methods.lag_mode_means(field, powers)[lag]
            )
            assert stats.kstest(uniform, "uniform").pvalue > 0.003


def test_moments_of_a_gamma():
    sample = stats.gamma(9).ppf((np.arange(200_000) + 0.5) / 200_000)
    assert methods.skewness(sample) == pytest.approx(2 / 3, abs=0.002)
    assert methods.kurtosis(sample) == pytest.approx(6 / 9, abs=0.01)


def test_mardia_is_the_papers_double_sum(xi):
    centred = xi[:300, :5] - xi[:300, :5].mean(axis=0)
    pairs = centred @ np.linalg.inv(centred.T @ centred / 300) @ centred.T
    expected = np.mean(pairs**3), np.mean(pairs.diagonal() ** 2) - 35
    assert_allclose(methods.mardia(xi[:300, :5]), expected, rtol=1e-9)


def test_mardia_of_400_000_exponentials(rng):
    mixed = rng.exponential(size=(400_000, 3)) @ rng.normal(size=(3, 3))
    assert_allclose(methods.mardia(mixed), [3 * 2**2, 3 * 6], rtol=0.05)


def test_distances_between_two_gaussians():
    edges = np.linspace(-7, 7, 2001)
    p, q = np.diff(stats.norm.cdf(edges)), np.diff(stats.norm.cdf(edges, 0.5))
    assert methods.kl_divergence(p, q) == pytest.approx(0.125, abs=1e-4)
    expected = 2 * (2 * stats.norm.cdf(0.25) - 1)
    assert methods.integrated_difference(p, q) == pytest.approx(expected, abs=1e-4)


def test_grid_posterior_of_a_gaussian():
    axes = {"a": np.linspace(-9, 11, 201), "b": np.sinh(np.linspace(-3, 3, 601))}
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    log_p = stats.multivariate_normal([1, 0], [[4, -1], [-1, 1]]).logpdf(points)
    grid = methods.GridPosterior(axes, log_p + 900)
    assert_allclose([*grid.mean.values(), *grid.std.values()], [1, 0, 2, 1], atol=1e-4)
    assert grid.correlation[0, 1] == pytest.approx(-0.5, abs=1e-4)
    assert_allclose(grid.marginal("b"), stats.norm.pdf(axes["b"]), atol=1e-4)


def test_conditional_moments_agree_with_simulation_at_small_lags(xi, means):
    edges = np.quantile(xi[:, 0], np.linspace(0, 1, 31))
    binned = methods.binned_moments(xi[:, 0], xi[:, 1:4], edges)
    mean, cov = methods.conditional_moments(binned.xi0, means[:4])
    assert binned.size.sum() == len(xi)
    for pulls in (
        (binned.mean - mean[:, 1:]) / binned.mean_error,
        (binned.cov - cov[:, 1:, 1:]) / binned.cov_error,
    ):
        assert 0.5 < np.mean(pulls**2) < 1.7
    assert_allclose(mean[:, 0], binned.xi0, rtol=1e-12)
    assert_allclose(cov[:, 0], 0, atol=1e-14)


def test_conditional_moments_of_equal_modes_are_dirichlets():
    cosines = np.array([np.ones(5), np.cos(np.arange(5.0))])
    mean, cov = methods.conditional_moments(7.0, 0.3 * cosines)
    shares = stats.dirichlet(np.ones(5))
    assert_allclose(mean, 7 * cosines @ shares.mean(), atol=1e-12)
    assert_allclose(cov, 49 * cosines @ shares.cov() @ cosines.T, atol=1e-12)


@pytest.mark.parametrize("order", [0, 3, 10])
def test_the_series_is_the_papers(means, order):
    mu, c1, c2 = means[[0, 2, 5]]
    ratios = [PaperSum(mu, 150).derivative_ratio(0.3, k) for k in range(11)]

    def mean(c, last):
        return sum(ratios[k] * np.sum(mu**k * c) for k in range(last + 1))

    second = 0.0
    for k in range(order + 1):
        pairs = sum(np.outer(c1 * mu ** (k - p), c2 * mu**p).sum() for p in range(k + 1))
        second += ratios[k] * ((k + 1) * np.sum(mu**k * c1 * c2) + pairs)
    ours = methods.series_moments(0.3, means[[0, 2, 5]], order)
    assert ours[0][1] == pytest.approx(mean(c1, order), rel=1e-9)
    assert ours[1][1, 2] == pytest.approx(second - mean(c1, 10) * mean(c2, 10), rel=1e-8)


def test_the_copula_has_the_exact_marginals(xi, means):
    copula = methods.GaussianCopula(xi[:, [1, 2]], means[[1, 2]])
    xi1, xi2 = np.array([0.03, 0.14, 0.33, 0.7]), np.linspace(-0.4, 1.0, 500)
    density = np.exp(copula.logpdf(np.stack(np.meshgrid(xi1, xi2), axis=-1)))
    exact = np.exp(methods.logpdf_xi(xi1, means[1]))
    assert_allclose(np.trapezoid(density, xi2, axis=0), exact, rtol=1e-3)


def test_the_copula_is_the_papers_formula(xi, means):
    point, cov = xi[0, :2], np.corrcoef(xi[:, :2].T)
    q = stats.norm.ppf([methods.cdf_xi(point[i], means[i]) for i in (0, 1)])
    expected = stats.multivariate_normal(cov=cov).logpdf(q) - stats.norm.logpdf(q).sum()
    expected += sum(methods.logpdf_xi(point[i], means[i]) for i in (0, 1))
    copula = methods.GaussianCopula(xi[:, :2], means[:2])
    assert_allclose(copula.logpdf([point, [-1, 0]]), [expected, -np.inf], atol=1e-5)


@pytest.mark.parametrize("joint", [False, True])
def test_box_cox_undoes_a_known_transform(rng, joint):
    normal = stats.multivariate_normal([0, 0], 0.04 * np.array([[1, 0.8], [0.8, 1]]))
    z = normal.rvs(40_000, random_state=rng)
    sample = np.exp(z) * [1, 100] - [3, 0]
    fitted = methods.BoxCox(sample, joint=joint)
    exact = normal.logpdf(z) - z.sum(axis=1) - np.log(100)
    assert np.mean(np.abs(fitted.logpdf(sample) - exact)) < 0.02
    assert_allclose(methods.skewness(fitted.transform(sample)), 0, atol=0.03)
    assert fitted.logpdf([-fitted.shifts[0] - 1, 100]) == -np.inf


def test_the_distribution_is_the_likelihood_at_the_fiducial(toy, xi):
    ours = methods.QuasiGaussian.from_bundle(toy, n_lags=9).logpdf([xi[0, :9], -xi[0, :9]])
    assert_allclose(ours, [qg.XiLikelihood(toy, data=xi[0, :9])(toy.xi_mean), -np.inf])


@pytest.mark.parametrize("exact_xi0", [True, False])
def test_samples_and_the_bundle_give_one_distribution(toy, xi, exact_xi0):
    fitted = methods.QuasiGaussian.from_samples(
        xi[:, :5], toy.mode_means if exact_xi0 else None
    )
    calibrated = methods.QuasiGaussian.from_bundle(toy, n_lags=5)
    assert np.mean(np.abs(fitted.logpdf(xi[:, :5]) - calibrated.logpdf(xi[:, :5]))) < 0.05


@pytest.mark.parametrize("lags", [[0], [1], [4], [0, 2], [2, 4]])
def test_marginals_agree_with_draws(lags):
    distribution = methods.QuasiGaussian.from_bundle("toy", n_lags=5)
    draws = distribution.draw(50_000, rng=0)[:, lags]
    edges = [np.quantile(column, np.linspace(0.01, 0.99, 7)) for column in draws.T]
    expected = 50_000 * distribution.marginal(lags, edges)
    chi2 = np.sum((np.histogramdd(draws, edges)[0] - expected) ** 2 / expected)
    assert stats.chi2.sf(chi2, expected.size) > 0.003


def test_a_marginal_is_the_integral_of_the_density():
    distribution = methods.QuasiGaussian.from_bundle("toy", n_lags=2)
    xi0, xi1 = np.linspace(0.05, 1.2, 600), np.linspace(0.1, 0.15, 51)
    density = np.exp(distribution.logpdf(np.stack(np.meshgrid(xi0, xi1), axis=-1)))
    expected = np.trapezoid(np.trapezoid(density, xi0), xi1)
    assert distribution.marginal([1], [xi1[[0, -1]]])[0] == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda xi: methods.mardia(xi), "column 31 .* determined"),
        (lambda xi: methods.mardia(xi.T), "one realisation per row"),
        (lambda xi: methods.skewness(np.ones(9)), "each column vary"),
        (lambda xi: methods.kl_divergence([5, 5], [0.5, 0.5]), "probability in each bin"),
        (lambda xi: methods.binned_moments(xi[:, 0], xi, [0, 5, 9]), "bin 1 holds 0"),
        (lambda xi: methods.GaussianCopula(xi, np.ones((2, 3))), "one row for each"),
        (lambda xi: methods.QuasiGaussian.from_samples(xi[:200]), "fewer"),
        (lambda xi: methods.QuasiGaussian.from_bundle("toy").marginal([2, 1], xi), "order"),
        (lambda xi: methods.QuasiGaussian.from_samples(xi[:, :3], [1, 2]), "add up to 3"),
        (lambda xi: methods.conditional_moments(1.0, xi[:2, :3]), "zero lag first"),
    ],
)
def test_bad_input(xi, call, message):
    with pytest.raises(qg.InputError, match=message):
        call(xi[:1000])
