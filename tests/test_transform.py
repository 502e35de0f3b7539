import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from statsmodels.tsa.stattools import levinson_durbin

import qg_likelihood as qg

from reference import precise_bounds

ys = arrays(float, st.integers(1, 10), elements=st.floats(-0.6, 0.6))


def test_bounds_are_the_papers_closed_forms(model, rng):
    xi = model.simulate(rng, A=np.ones(100), k0=0.9)[:, :5]
    _, r1, r2, r3, _ = (xi / xi[:, :1]).T
    one = np.ones_like(r1)
    r4_numerator = r1**2 * (1 - 4 * r2) + 2 * r2**2 * (1 + r2) + 2 * r1 * r3 * (1 - 2 * r2)
    lower = [
        -one,
        -1 + 2 * r1**2,
        -1 + (r1 + r2) ** 2 / (1 + r1),
        -1 + (r4_numerator + r3**2) / (1 - 2 * r1**2 + r2),
    ]
    upper = [one, one, 1 - (r1 - r2) ** 2 / (1 - r1), 1 - (r1 - r3) ** 2 / (1 - r2)]
    assert_allclose(qg.r_bounds(xi), np.transpose([lower, upper], (0, 2, 1)), atol=1e-13)


def test_high_precision_at_any_scale(measured):
    lower, upper, y = precise_bounds(measured)
    for scale in 1e-290, 1e-12, 1.0, 1e9, 1e290:
        xi = scale * measured
        log_j = np.sum(np.log(2 * np.cosh(y) ** 2 / (upper - lower)) - np.log(xi[0]))
        for given_xi in xi, xi[None]:  # one vector and a batch take different kernels
            assert_allclose(qg.xi_to_y(given_xi).ravel(), y, rtol=0, atol=1e-11)
            assert_allclose(np.squeeze(qg.r_bounds(given_xi)), [lower, upper], atol=1e-11)
            assert_allclose(qg.log_jacobian(given_xi), log_j, rtol=1e-12)
        assert_allclose(qg.y_to_xi(y, xi[0]), xi, rtol=0, atol=1e-11 * xi[0])


def test_jacobian_is_that_of_finite_differences(measured):
    xi, steps = measured[:7], 1e-7 * np.eye(7)[1:]
    matrix = (qg.xi_to_y(xi + steps) - qg.xi_to_y(xi - steps)) / 2e-7
    assert qg.log_jacobian(xi) == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)


def test_many_blocks_agree_with_statsmodels(model, rng):
    xi = model.field.simulate(np.tile(model.mode_powers(A=1, k0=1), (3, 7000, 1)), rng)
    before = xi.copy()
    y = qg.xi_to_y(xi)
    assert y.shape == (3, 7000, 31)
    assert np.array_equal(xi, before)
    for index in (0, 0), (1, 3000), (2, 6999):
        pacf = levinson_durbin(xi[index], nlags=31, isacov=True)[2][1:]
        assert_allclose(y[index], np.arctanh(pacf), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "certified"), [("Lew", -0.3073048006), ("Mavro", 0.9379891834)]
)
def test_nist_certified_autocorrelation(public_data, name, certified):
    lines = (public_data / "nist" / f"{name}.dat").read_text().splitlines()
    rule = max(i for i, line in enumerate(lines) if line.strip().startswith("---"))
    g = np.loadtxt(lines[rule + 1 :])
    g -= g.mean()
    xi = np.correlate(g, g, "full")[len(g) - 1 :][:20]
    assert np.tanh(qg.xi_to_y(xi)[0]) == pytest.approx(certified, abs=1e-9)


@given(ys, st.floats(-100, 100))
def test_round_trip(y, log_xi0):
    xi = qg.y_to_xi(y, np.exp(log_xi0))
    assert np.linalg.eigvalsh(toeplitz(xi / xi[0]))[0] > 0
    assert_allclose(qg.xi_to_y(xi), y, atol=1e-9)
    assert_allclose(qg.xi_to_y(xi[:-1]), y[:-1], atol=1e-9)  # the lags are nested


@given(ys, st.sampled_from([0, 1]))
def test_the_first_lag_past_a_bound_is_named(y, side):
    xi = qg.y_to_xi(y, 2.0)
    interval = 2.0 * np.array(qg.r_bounds(xi))[:, -1]
    xi[-1] = interval[side] + (1e-6 if side else -1e-6)
    with pytest.raises(qg.BoundsError) as caught:
        qg.xi_to_y(np.append(xi, [5.0, 0.0]))
    assert caught.value.lag == len(y)
    assert_allclose(caught.value.interval, interval, atol=1e-9)


def test_shapes_at_the_edges():
    assert qg.xi_to_y([2]).shape == (0,)
    assert qg.xi_to_y(np.ones((0, 4))).shape == (0, 3)
    assert qg.log_jacobian([[2.0], [3.0]]).tolist() == [0, 0]
    assert qg.r_bounds([2.0])[0].shape == (0,)
    assert qg.y_to_xi([], 2.0).tolist() == [2.0]
    assert qg.y_to_xi([0.0], [1.0, 2.0]).tolist() == [[1, 0], [2, 0]]


@pytest.mark.parametrize(
    ("xi", "message"),
    [
        ([[1, 0.5], [1, 1.0]], r"xi\[1\] is not a correlation function: at lag 1"),
        ([-1, 0.5], "at lag 0"),
        ([[-1, 0.5]], "at lag 0"),
        ([0, 0], "at lag 0"),
        ([1, np.nan, 0], r"xi\[1\] is nan"),
        ([np.inf, 0], r"xi\[0\] is inf"),
        (1.0, "last axis"),
        ([1, 0.5j], "real numbers"),
        ([[1, 0], [1]], "real numbers"),
    ],
)
def test_bad_xi(xi, message):
    with pytest.raises(qg.InputError, match=message):
        qg.xi_to_y(xi)


@pytest.mark.parametrize(
    ("y", "xi0", "message"),
    [
        ([0.1], 0, "positive"),
        ([np.inf], 1, "finite"),
        (np.zeros((3, 2)), [1, 2], "per vector"),
    ],
)
def test_bad_y(y, xi0, message):
    with pytest.raises(qg.InputError, match=message):
        qg.y_to_xi(y, xi0)
