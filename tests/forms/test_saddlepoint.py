import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import qg_likelihood as qg


@pytest.fixture
def powers(model, rng):
    return model.mode_powers(A=rng.uniform(0.1, 3, 40), k0=rng.uniform(0.5, 2, 40))


@pytest.mark.parametrize("n_lags", [31, 32])
@pytest.mark.parametrize("k0", [0.5, 1.0, 2.0])
def test_full_rank_is_the_exact_density(toy, model, rng, powers, n_lags, k0):
    drawn = rng.exponential(model.mode_powers(A=1.5, k0=k0))
    data = toy.field.expected_xi(drawn)
    like = qg.XiLikelihood(toy, form="saddlepoint", data=data, n_lags=n_lags)
    exact = -np.sum(drawn / powers + np.log(powers), axis=1)
    exact -= np.linalg.slogdet(toy.field.modes.xi_per_power[:, :31])[1]
    assert_allclose(like(mode_powers=powers), exact, rtol=0, atol=1e-3)


def test_thirty_lags_are_near_the_exact_density(toy, model, measured):
    """One free direction is left, so the exact density is an integral along it."""
    means = toy.field.modes.means(model.mode_powers(A=[1.0, 1.4, 2.5], k0=[1.3, 0.85, 0.7]))
    cosines = toy.field.modes.cosines[:, :30]
    modes = np.linalg.solve(toy.field.modes.cosines[:, :31].T, measured[:31])
    u, singular, _ = np.linalg.svd(cosines)
    free = u[:, -1]
    limits = -modes / free
    t = np.linspace(limits[free > 0].max(), limits[free < 0].min(), 2001)
    log_p = -(modes + t[:, None] * free) @ (1 / means.T) - np.log(means).sum(axis=1)
    exact = np.log(np.trapezoid(np.exp(log_p), t, axis=0)) - np.log(singular).sum()
    like = qg.XiLikelihood(toy, form="saddlepoint", data=measured[:30])
    assert np.ptp(like(mode_powers=50 * means) - exact) < 0.01


def test_one_lag_is_near_the_exact_density(toy, powers):
    like = qg.XiLikelihood(toy, form="saddlepoint", data=[0.3])
    exact = [qg.logpdf_xi0(0.3, toy.field.modes.means(row)) for row in powers]
    assert_allclose(like(mode_powers=powers), exact, rtol=0, atol=0.05)


def test_it_is_the_textbook_formula_up_to_a_constant(toy, model, measured):
    a, xi = toy.field.modes.cosines[:, :6], measured[:6]

    def textbook(mu):
        def objective(s):
            room = 1 - mu * (a @ s)
            return -np.log(room).sum() - s @ xi if room.min() > 0 else np.inf

        def hessian(s):
            return (a.T * (mu / (1 - mu * (a @ s))) ** 2) @ a

        def gradient(s):
            return (mu / (1 - mu * (a @ s))) @ a - xi

        fit = minimize(
            objective,
            np.zeros(6),
            jac=gradient,
            hess=hessian,
            method="trust-exact",
            tol=1e-10,
        )
        return fit.fun - np.linalg.slogdet(hessian(fit.x))[1] / 2

    powers = model.mode_powers(A=[0.7, 1.4, 2.5], k0=[1.3, 0.85, 0.7])
    ours = qg.XiLikelihood(toy, form="saddlepoint", data=xi)(mode_powers=powers)
    assert np.ptp(ours - [textbook(mu) for mu in toy.field.modes.means(powers)]) < 1e-6


def test_the_order_of_calls_does_not_matter(toy, measured, powers):
    like = qg.XiLikelihood(toy, form="saddlepoint", data=measured, n_lags=16)
    forwards = [like(mode_powers=row) for row in powers]
    assert [like(mode_powers=row) for row in powers[::-1]] == forwards[::-1]


@pytest.mark.parametrize("n_lags", [2, 8, 24])
def test_absurd_theories_still_converge(toy, model, measured, rng, n_lags):
    like = qg.XiLikelihood(toy, form="saddlepoint", data=measured, n_lags=n_lags)
    powers = model.mode_powers(
        A=10 ** rng.uniform(-4, 4, 300), k0=10 ** rng.uniform(-1, 1, 300)
    )
    assert np.isfinite(like(mode_powers=powers)).all()


def test_data_that_the_field_cannot_produce(toy, measured):
    negative_mode = toy.mode_powers * np.where(np.arange(31) == 12, -0.05, 1)
    for data, reason in (
        ([1.0, 0.999], "no positive powers"),  # beyond cos(2π / 64)
        (toy.field.expected_xi(negative_mode), "no positive powers"),
        (measured + 1e-3 * np.eye(32)[31], "earlier lags fix lag 31"),
    ):
        qg.xi_to_y(data)  # it is a correlation function, just not one of this field
        with pytest.raises(qg.InputError, match=f"cannot produce this xi: .*{reason}"):
            qg.XiLikelihood(toy, form="saddlepoint", data=data)
