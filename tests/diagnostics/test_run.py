"""`check` and `coverage` see what the chain sees, and nothing else."""

import json
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from cobaya.model import get_model
from cobaya.theory import Theory
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.diagnostics.coverage import measure_coverage
from qg_likelihood.diagnostics.posteriors import Posteriors
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.trials import Trials

from reference import OwnTheory, cobaya_input, flat, sightlines_recipe


class Biased(qg.XiTheory):
    def get_xi(self, field):
        return 3 * super().get_xi(field) + 0.05 * (field.separations == 0)


class Scaled(qg.XiTheory):
    def get_xi(self, field):
        return 3 * super().get_xi(field)


class Elsewhere(Theory):
    """Like CAMB, it takes any parameter, and must never be called."""

    def get_allow_agnostic(self):
        return True

    def get_distance(self):
        return 1.0

    def calculate(self, state, want_derived=True, **params):
        raise AssertionError("only another likelihood needs this")


class Other(Likelihood):
    params = {"nuisance": flat(0, 1), "extra": {"derived": True}}  # noqa: RUF012

    def get_requirements(self):
        return {"distance": None}


class Agnostic(OwnTheory):
    def get_requirements(self):
        return {}

    def get_allow_agnostic(self):
        return True


class Width(Theory):
    params = {"log_k0": None}  # noqa: RUF012

    def get_can_provide_params(self):
        return ["k0"]

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"k0": np.exp(params["log_k0"])}


@pytest.fixture
def check(write_yaml):
    def run(info, *flags, status=0):
        assert main(["check", write_yaml(info), *flags]) == status
        return json.loads(Path("check/check.json").read_text())

    return run


def with_theory(info, name):
    return info | {"theory": {f"{__name__}.{name}": None}}


def test_an_overridden_get_xi_is_the_model(check):
    info = with_theory(cobaya_input(data="xi.txt", n_lags=12), "Biased")
    _, sampler = cobaya.run(
        info | {"sampler": {"minimize": {"seed": 0, "override_bobyqa": {"rhoend": 1e-4}}}}
    )
    minimum = sampler.products()["minimum"]
    expected = {name: minimum[name] for name in ("A", "k0")}
    assert check(info)["best_fit"] == pytest.approx(expected, abs=0.01)


def test_trials_are_simulated_from_an_overridden_get_xi(rng):
    run = Run(with_theory(cobaya_input(n_lags=4), "Scaled"))
    trials = Trials.draw(run, 1000, rng)
    A, k0 = trials.truths.T
    ratio = trials.xi[:, 0] / qg.XiModel(run.field).xi(A=A, k0=k0)[:, 0]
    assert ratio.mean() == pytest.approx(3, rel=0.03)


def test_powers_that_do_not_give_the_theorys_xi_are_not_simulated(workdir, rng):
    qg.calibrate(sightlines_recipe([{"n_pixels": 40}], 4, 500, k_max=2.0)).save("b.npz")
    run = Run(with_theory(cobaya_input(bundle="b.npz"), "Scaled"))
    with pytest.raises(qg.InputError, match="agrees with its get_xi"):
        Trials.draw(run, 10, rng)


def test_a_bound_is_the_same_as_a_box_or_an_external_prior(check, measured, capsys):
    np.savetxt("xi.txt", 12 * measured)
    box = cobaya_input(data="xi.txt", n_lags=12)
    external = box | {
        "params": box["params"] | {"A": flat(0.3, 100)},
        "prior": {"cut": "lambda A: 0 if A < 3 else -np.inf"},
    }
    first, second = check(box), check(external, "--strict", status=1)
    assert second["chi2"] == pytest.approx(first["chi2"], rel=0.03)
    assert "A" in second["at_prior_edge"]
    assert second["p_value"] < 0.001


@pytest.mark.parametrize("external", [False, True])
@pytest.mark.parametrize(("centre", "fits"), [(1.4, True), (0.1, False)])
def test_a_gaussian_prior_counts_as_a_measurement(check, external, centre, fits):
    info = cobaya_input(data="xi.txt", n_lags=12)
    info["params"]["A"] = {"prior": {"dist": "norm", "loc": centre, "scale": 0.005}}
    if external:
        info["params"]["A"] = flat(0.01, 3)
        info["prior"] = {"pull": f"lambda A: -0.5 * ((A - {centre}) / 0.005) ** 2"}
    report = check(info)
    assert (report["dof"], report["p_value"] > 0.01) == (11, fits)


def crowded(info):
    """The same run, beside likelihoods that have a theory and parameters of their own."""
    names = [f"b{i}" for i in range(20)]
    return {
        "theory": info["theory"] | {"elsewhere": Elsewhere},
        "likelihood": info["likelihood"]
        | {"other": Other, "sum": f"lambda {', '.join(names)}: -b0**2"},
        "params": info["params"]
        | dict.fromkeys([*names, "H0"], flat(0, 1))
        | {"u": flat(0, 1) | {"drop": True}, "omega": "lambda u: u"},
        "prior": {"theirs": "lambda b1, b2: -b1 * b2"},
    }


def test_other_likelihoods_change_nothing():
    alone = cobaya_input(n_lags=8)
    levels = [
        measure_coverage(
            Run(info), ["gaussian_at_theta"], trials=20, seed=0, max_points=256
        )
        for info in (alone, crowded(alone))
    ]
    assert_allclose(*(result["gaussian_at_theta"].level for result in levels))


def test_what_the_likelihood_depends_on_stays():
    info = cobaya_input(params={"A": "lambda a: np.exp(a)", "log_k0": flat(-0.3, 0.3)})
    info["params"]["a"] = flat(-1, 1) | {"drop": True}
    info["theory"]["width"] = Width
    info = crowded(info)
    info["prior"]["tie"] = "lambda A, b7: -A * b7"
    run = Run(info)
    assert run.names == ["log_k0", "a", "b7"]
    xi = run.evaluate(np.array([[0.1, 0.2, 0.5]]))[2].xi[0]
    assert_allclose(xi, qg.XiModel(run.field).xi(A=np.exp(0.2), k0=np.exp(0.1)))


def test_an_agnostic_theory_gets_only_its_own_parameters():
    info = cobaya_input() | {"theory": {"own": Agnostic}}
    info["likelihood"]["other"] = "lambda b: -b**2"
    info["params"]["b"] = flat(0, 1)
    assert Run(info).names == get_model(info).theory["own"].input_params == ["A", "k0"]


def test_defaults_are_beside_a_link(workdir, write_yaml):
    Path("elsewhere").mkdir()
    info = cobaya_input()
    write_yaml({"A": flat(1, 2), "k0": 1.0}, "params.yaml")
    write_yaml(info.pop("params"), "elsewhere/params.yaml")
    target = Path(write_yaml(info, "elsewhere/run.yaml"))
    target.write_text(target.read_text() + "params: !defaults [params]\n")
    Path("run.yaml").symlink_to(target)
    assert Run("run.yaml").names == list(get_model("run.yaml").prior.params) == ["A"]


def test_each_parameters_own_interval():
    axis = np.linspace(-6, 6, 601)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    posterior = stats.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.25]])
    truths, zeros = np.array([[1.01, -0.25]]), np.zeros(len(points))
    sums = Posteriors(truths, np.atleast_1d(posterior.logpdf(truths)))
    sums.add(np.arange(1), points, posterior.logpdf(points)[None], zeros, zeros)
    assert_allclose(sums.own_levels[0], 2 * stats.norm.cdf([1.01, 0.5]) - 1, atol=1e-3)
