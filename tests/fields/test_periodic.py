"""Periodic fields whose modes are gamma variables: two and three dimensions, or stacks."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qg_likelihood as qg
from qg_likelihood import methods
from qg_likelihood.cli import main
from qg_likelihood.diagnostics.coverage import measure_coverage, summarise
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.fields import PeriodicField
from qg_likelihood.forms import FORMS, Settings
from qg_likelihood.maths.gamma_sums import logpdf_gamma_sum

from reference import assert_covers, cobaya_input, recipe


def calibrate(n_grid, n_lags, realisations=100_000, **field):
    content = recipe(n_grid, n_lags, realisations)
    content["field"] |= {"length": n_grid * 100 / 64, **field}
    return qg.calibrate(content)


@pytest.fixture(scope="module")
def plane():
    return calibrate(16, 8, dims=2)


def boxes(field, power, count, rng):
    """Realisations on the grid itself, from white noise filtered with the full FFT."""
    n, d = field.n_grid, field.dims
    axes = tuple(range(-d, 0))
    index = np.stack(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * d))
    k = 2 * np.pi / field.length * np.linalg.norm(index, axis=0)
    amplitude = np.sqrt(power(k) * (n / field.length) ** d)
    amplitude[(k == 0) | (np.abs(index) == n / 2).any(axis=0)] = 0
    white = np.fft.fftn(rng.normal(size=(count, *[n] * d)), axes=axes)
    return np.fft.ifftn(white * amplitude, axes=axes).real


@pytest.mark.parametrize(
    ("dims", "n_grid", "count"), [(2, 12, 1), (2, 9, 1), (3, 8, 1), (1, 16, 3)]
)
def test_moments_agree_with_fields_on_the_grid(rng, dims, n_grid, count):
    field = PeriodicField(n_grid=n_grid, length=20, dims=dims, count=count, n_lags=4)
    size, axes = 8000, tuple(range(-dims, 0))
    g = boxes(field, lambda k: 4 / (1 + 4 * k**2), size * count, rng)
    xi = np.transpose(
        [np.mean([g * np.roll(g, m, a) for a in axes], axis=(0, *axes)) for m in range(4)]
    )
    xi = xi.reshape(size, count, 4).mean(axis=1)
    assert_allclose(qg.measure_xi(g[:count] + 7, 4, periodic=True, dims=dims), xi[0])

    powers = qg.XiModel(field, "exponential").mode_powers(A=1, r0=2)
    root = field.modes.covariance_root(powers)
    sigma = np.linalg.norm(root, axis=0)
    for sample in xi, field.simulate(np.tile(powers, (size, 1)), rng):
        z = (sample - field.expected_xi(powers)) / sigma
        assert_allclose(z.mean(axis=0), 0, atol=4 / np.sqrt(size))
        assert_allclose(
            np.cov(z.T), root.T @ root / np.outer(sigma, sigma), atol=8 / np.sqrt(size)
        )


@pytest.mark.parametrize("shape", [2.0, 37.0, 1e6])
def test_equal_gamma_modes_against_the_closed_form(shape):
    exact = stats.gamma(3 * shape, scale=2 / shape)
    x = exact.ppf([1e-30, 1e-3, 0.5, 1 - 1e-12])
    ours = logpdf_gamma_sum(x, np.full(3, 2.0), np.full(3, shape))
    assert_allclose(ours, exact.logpdf(x), atol=1e-7)


def test_merging_the_modes_of_a_plane_hardly_moves_the_density(plane):
    means, shapes = plane.mode_means, plane.field.modes.shapes
    x = means.sum() * np.array([0.3, 0.8, 1.0, 1.5, 3.0])
    with mp.workdps(60):
        terms = [(mp.mpf(m) / g, int(g)) for m, g in zip(means, shapes, strict=True)]

        def laplace(s):
            return 1 / mp.fprod((1 + s * scale) ** g for scale, g in terms)

        exact = [float(mp.log(mp.invertlaplace(laplace, value, degree=200))) for value in x]
    assert_allclose(logpdf_gamma_sum(x, means, shapes), exact, atol=1e-4)


def test_tilted_moments_agree_with_a_plain_simulation(plane, rng):
    xi = plane.field.simulate(np.tile(plane.mode_powers, (400_000, 1)), rng)
    y = qg.xi_to_y(xi)
    sigma = y.std(axis=0)
    for index in 6, 8, 10:
        edges = plane.xi0_bins[index] * np.array([0.5, 0.99, 1.01, 2])
        near = methods.binned_moments(xi[:, 0], y, edges)
        tolerance = 4 * np.sqrt(1 / near.size[1] + 1 / plane.effective_size[index])
        assert_allclose(plane.y_mean[index] / sigma, near.mean[1] / sigma, atol=tolerance)
        ratio = np.sqrt(plane.y_cov[index].diagonal() / near.cov[1].diagonal())
        assert_allclose(ratio, 1, atol=tolerance)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_integrates_to_one(plane, form):
    built = FORMS[form](plane, plane.field.with_lags(2), Settings())
    theory = built.vector(mode_powers=1.1 * plane.mode_powers)
    xi0, r1 = plane.xi_mean[0] * np.linspace(0.4, 2.3, 40), np.linspace(0.2, 0.88, 40)
    density = [a * np.exp(built.given(a * np.vander(r1, 2, True))(theory)) for a in xi0]
    total = integrate.trapezoid(integrate.trapezoid(density, r1), xi0)
    assert total == pytest.approx(1, abs=0.003)


def test_the_saddlepoint_of_a_stack_is_exact_at_full_rank(rng):
    bundle = calibrate(9, 4, 5000, count=3)
    modes, powers = bundle.field.modes, 1.3 * bundle.mode_powers
    drawn = modes.draw(bundle.mode_powers, rng)
    exact = stats.gamma(3, scale=powers / 3).logpdf(drawn).sum()
    exact -= np.linalg.slogdet(modes.xi_per_power)[1]
    like = qg.XiLikelihood(bundle, form="saddlepoint", data=drawn @ modes.xi_per_power)
    assert like(mode_powers=powers) == pytest.approx(exact, abs=1e-6)


def test_the_saddlepoint_of_a_cube_at_one_lag():
    bundle = calibrate(8, 3, 5000, dims=3)
    modes, xi0 = bundle.field.modes, 1.1 * bundle.xi_mean[:1]
    like = qg.XiLikelihood(bundle, form="saddlepoint", data=xi0)
    for k0 in 0.8, 1.0, 1.1:
        powers = qg.XiModel(bundle.field).mode_powers(A=1, k0=k0)
        exact = logpdf_gamma_sum(xi0, modes.means(powers), modes.shapes)[0]
        assert like(mode_powers=powers) == pytest.approx(exact, abs=0.01)


def test_coverage(workdir, plane):
    plane.save("b.npz")
    assert_covers(cobaya_input(bundle="b.npz"))
    run = Run(cobaya_input(bundle="b.npz"))
    results = measure_coverage(run, ["saddlepoint"], trials=100, seed=1, max_points=1024)
    loss = summarise(results, run.names)["saddlepoint"]["loss"]
    assert -3 * loss["error"] < loss["value"] < 1  # the axes' ξ does not see every mode


def test_mock_and_info(workdir, plane, capsys):
    plane.save("b.npz")
    assert (
        main(["mock", "b.npz", "--seed", "4", "-o", "m.txt"])
        == main(["info", "b.npz"])
        == 0
    )
    assert np.array_equal(
        np.loadtxt("m.txt")[:, 1], qg.XiModel(plane.field).simulate(4, A=1, k0=1)
    )
    assert f"from {(15**2 - 1) // 2} modes" in capsys.readouterr().out


def test_the_papers_methods_refuse_other_fields(plane):
    with pytest.raises(qg.InputError, match="one periodic line"):
        methods.simulate_xi(plane.field, plane.mode_powers, 10, rng=0)
