import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood.methods import cdf_xi, lag_mode_means, logpdf_xi

from reference import PaperSum

OF_THE_MEAN = np.array([0.05, 0.2, 0.6, 1.0, 1.3, 3.0, 10.0])


@pytest.mark.parametrize("count", [1, 3, 31, 500])
def test_equal_modes_give_a_gamma(count):
    xi0 = 0.3 * count * OF_THE_MEAN
    expected = stats.gamma.logpdf(xi0, count, scale=0.3)
    assert_allclose(qg.logpdf_xi0(xi0, np.full(count, 0.3)), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "means",
    [
        np.geomspace(1, 1e-12, 3),
        np.exp(-((np.arange(1, 32) / 16) ** 2)),
        np.append(1, np.linspace(0.01, 0.02, 100)),
        np.repeat([1.0, 0.01], 5),
        np.geomspace(1e-20, 1e-28, 500),
    ],
    ids=["three, spread", "toy", "one dominant", "two groups", "500, spread"],
)
def test_spread_modes_agree_with_the_papers_sum(means):
    xi0 = means.sum() * OF_THE_MEAN
    expected = PaperSum(means).logpdf(xi0)
    assert_allclose(qg.logpdf_xi0(xi0, means), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("lag", [1, 3, 16, 31])
def test_any_lag_agrees_with_the_papers_sum(toy, lag):
    means = lag_mode_means(toy.field, toy.mode_powers)[lag]
    xi = means.sum() + np.linalg.norm(means) * np.array([-12, -3, -0.5, 0, 1, 4, 15])
    xi, exact = np.append(xi, 0.0), PaperSum(means)
    assert_allclose(logpdf_xi(xi, means), exact.logpdf(xi), rtol=0, atol=1e-9)
    assert_allclose(cdf_xi(xi, means), exact.cdf(xi), rtol=1e-9)


def test_one_negative_mode_against_many_small_ones():
    means, xi = np.append(-1, np.linspace(0.005, 0.015, 100)), [-3, 0, 1e-9, 0.5, 2]
    assert_allclose(logpdf_xi(xi, means), PaperSum(means).logpdf(xi), rtol=0, atol=1e-9)


@given(
    st.lists(st.sampled_from([-2, -1, -1e-3, 0, 1e-6, 0.5, 1, 1, 7]), max_size=6),
    st.floats(1e-3, 30),
    st.sampled_from([-1, 1]),
)
def test_repeated_negative_and_zero_modes(more, size, sign):
    means, xi = [1.0, -1.0, *more], [sign * size]
    exact = PaperSum(means)
    assert_allclose(logpdf_xi(xi, means), exact.logpdf(xi), rtol=0, atol=1e-9)
    assert_allclose(cdf_xi(xi, means), exact.cdf(xi), rtol=1e-9)


def test_outside_the_support():
    assert qg.logpdf_xi0([[-1.0, 0.0]], [1, 2, 3]).tolist() == [[-np.inf, -np.inf]]
    assert cdf_xi([-1.0, 0.0], [1, 2]).tolist() == [0, 0]
    assert cdf_xi([0.0, 1.0], [-1, -2]).tolist() == [1, 1]
    assert np.ndim(qg.logpdf_xi0(1.0, [1, 2, 3])) == 0


def test_far_tails_are_finite():
    xi0 = np.array([1e-200, 1e200])
    assert_allclose(qg.logpdf_xi0(xi0, np.ones(4)), stats.gamma.logpdf(xi0, 4), rtol=1e-12)


@pytest.mark.parametrize(
    ("xi0", "means"), [(1, [1, -1]), (1, []), (1, [0, 0]), (1, [[1, 2]]), (np.nan, [1])]
)
def test_bad_input(xi0, means):
    with pytest.raises(qg.InputError, match=r"mode_means|xi0"):
        qg.logpdf_xi0(xi0, means)
