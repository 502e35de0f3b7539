import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood.methods import periodic_field


def test_toy_xi_is_the_discrete_sum(model):
    k, x = 2 * np.pi * np.arange(1, 32) / 100, np.arange(32) * 100 / 64
    power = 1.3 / 0.8 * np.exp(-((k / 0.8) ** 2))
    assert_allclose(model.field.separations, x)
    assert_allclose(
        model.xi(A=1.3, k0=0.8), np.cos(np.outer(x, k)) @ power / 50, atol=1e-14
    )


def test_exponential_spectrum_gives_exponential_correlations():
    field = periodic_field(8192, 400.0, 80)
    xi = qg.XiModel(field, "exponential").xi(A=3.0, r0=2.0)
    zero_mode = 2 * 3.0 * 2.0 / 400
    assert_allclose(xi + zero_mode, 3 * np.exp(-field.separations / 2), rtol=0.01)


def test_parameters_broadcast(model):
    batch = model.xi(A=[[1.0], [2.0]], k0=[0.8, 1.0, 1.2])
    assert batch.shape == (2, 3, 32)
    assert_allclose(batch[1, 2], model.xi(A=2.0, k0=1.2), atol=1e-15)


def test_a_users_function_from_the_working_directory(toy, workdir):
    (workdir / "my_law.py").write_text("def P(k, A, n=-1.0):\n    return A * k**n\n")
    path = list(sys.path)
    mine, built_in = (qg.XiModel(toy.field, name) for name in ("my_law:P", "power_law"))
    assert_allclose(mine.xi(A=2), built_in.xi(A=2, n=-1))
    assert_allclose(mine.xi(A=2, n=0.5), built_in.xi(A=2, n=0.5))
    assert sys.path == path


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("gausian", {}, "Did you mean 'gaussian'"),
        ("gaussian", {"A": 1}, "'k0' is missing"),
        ("gaussian", {"A": 1, "k0": 1, "B": 2}, "unknown spectrum parameter 'B'"),
        ("gaussian", {"A": [1, -1], "k0": 1}, "A=-1, k0=1"),
        ("gaussian", {"A": 1, "k0": 0}, "must be finite"),
        ("gaussian", {"A": [1, 2], "k0": [1, 2, 3]}, "broadcast"),
        ("no_such_module:P", {}, "cannot import"),
        ("faulty:absent", {}, "no function 'absent'"),
        ("faulty:starred", {}, "each parameter by name"),
        ("faulty:short", {}, "one power for each"),
        ("faulty:raises", {}, "faulty:raises failed.*ZeroDivisionError"),
    ],
)
def test_bad_spectra(toy, workdir, name, params, message):
    (workdir / "faulty.py").write_text(
        "starred = lambda k, **params: k\n"
        "short = lambda k: k[1:]\n"
        "raises = lambda k: 1 / 0\n"
    )
    with pytest.raises(qg.InputError, match=message):
        qg.XiModel(toy.field, name).xi(**params)
