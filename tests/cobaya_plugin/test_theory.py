"""Where the parameters and the spectrum of XiTheory come from."""

import pickle
import sys

import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory

import qg_likelihood as qg

from reference import cobaya_input, flat


def deriving(name, how):
    """A theory that gives `name` the value u, and says so in one of Cobaya's ways."""

    class Deriving(Theory):
        def get_requirements(self):
            return ["u"]

        def get_can_provide_params(self):
            return [] if how == "class params" else [name]

        def calculate(self, state, want_derived=True, **params):
            state["derived"] = {name: params["u"]}

    if how == "class params":
        Deriving.params = {name: {"derived": True}}
    return Deriving


def chained(spectrum, fixed, name, how="unlisted"):
    info = cobaya_input(spectrum, fixed | {"u": flat(-5, 5)}, data="xi.txt", n_lags=4)
    info["theory"]["other"] = {"external": deriving(name, how)}
    if how == "listed":
        info["params"][name] = None
    return info


def assert_follows(info, spectrum, fixed, name, values):
    like = qg.XiLikelihood(data="xi.txt", n_lags=4)
    model, plain = get_model(info), qg.XiModel(like.field, spectrum)
    for value in values:
        expected = like(plain.xi(**fixed, **{name: value}))
        assert model.loglike([value], return_derived=False) == pytest.approx(expected)


@pytest.fixture
def own_module(workdir):
    def write(text, folder="."):
        (workdir / folder).mkdir(exist_ok=True)
        (workdir / folder / "own_power.py").write_text(text)
        return "own_power:P"

    yield write
    sys.modules.pop("own_power", None)


@pytest.mark.parametrize("how", ["class params", "listed", "unlisted"])
@pytest.mark.parametrize(
    ("spectrum", "fixed", "name", "values"),
    [
        ("lya_pd13", {"A_F": 0.05}, "n_F", (-2.7, -2.4)),
        ("lya_pd13", {"A_F": 0.05}, "z", (2.0, 3.5)),
        ("gaussian", {"A": 1.0}, "k0", (0.8, 1.1)),
        ("own_power:P", {"A": 1.0}, "z", (2.0, 3.5)),
    ],
)
def test_a_derived_parameter_reaches_the_spectrum(
    own_module, spectrum, fixed, name, values, how
):
    own_module("def P(k, A, z): return A / (z + k)")
    assert_follows(chained(spectrum, fixed, name, how), spectrum, fixed, name, values)


def test_requires_names_a_derived_parameter_that_is_the_only_one(workdir):
    info = chained("lya_pd13", {}, "n_F")
    info["theory"]["qg_likelihood.XiTheory"]["requires"] = ["n_F"]
    assert_follows(info, "lya_pd13", {}, "n_F", (-2.7, -2.4))


def test_a_parameter_that_is_derived_too_late_is_refused():
    params = {"A_F": flat(0, 1), "n_F": {"derived": "lambda A_F: A_F - 3"}}
    with pytest.raises(LoggedError, match="under `value`"):
        get_model(cobaya_input("lya_pd13", params))


def test_python_path_finds_the_module(own_module, toy):
    spectrum = own_module("def P(k, A): return A / k", "elsewhere")
    info = cobaya_input(spectrum, {"A": flat(0, 2)}, data="xi.txt", n_lags=4)
    with pytest.raises(LoggedError, match="cannot import"):
        get_model(info)
    info["theory"]["qg_likelihood.XiTheory"]["python_path"] = "elsewhere"
    assert_follows(info, spectrum, {}, "A", (0.5,))
    saved = pickle.dumps(qg.XiModel(toy.field, spectrum, python_path="elsewhere"))
    del sys.modules["own_power"]
    assert pickle.loads(saved).mode_powers(A=2) == pytest.approx(2 / toy.field.wavenumbers)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\nopen('pk.dat')", r"FileNotFoundError.*pk\.dat.*own_power\.py, line 2"),
        ("import own_power_tools", "No module named 'own_power_tools'"),
        ("def P(k:", "SyntaxError"),
        ("def P(k): return open('pk.dat')", r"FileNotFoundError.*line 1\)\.$"),
    ],
)
def test_a_module_that_fails_gives_its_own_error(own_module, toy, text, cause):
    with pytest.raises(qg.InputError, match=cause) as caught:
        qg.XiModel(toy.field, own_module(text)).xi()
    assert "without '.py'" not in str(caught.value)
