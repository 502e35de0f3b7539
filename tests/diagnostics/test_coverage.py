import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.diagnostics.coverage import LEVELS, measure_coverage, summarise
from qg_likelihood.diagnostics.posteriors import Posteriors
from qg_likelihood.diagnostics.run import Run

from reference import OwnTheory, assert_rate, cobaya_input, flat, recipe

QUASI = "quasi_gaussian_conditional"


def measure(info, labels, trials, max_points=2**12):
    return measure_coverage(Run(info), labels, trials=trials, seed=1, max_points=max_points)


def assert_honest(result):
    for level in LEVELS.values():
        assert_rate(result.level < level, level)


def test_posterior_sums_against_a_gaussian():
    truths, points = np.array([[0.5], [-1.5]]), np.linspace(-8, 8, 8001)[:, None]
    log_like, log_prior = 500 - points[:, 0] ** 2 / 2, np.full(len(points), -np.log(16))
    sums = Posteriors(truths, 500 - truths[:, 0] ** 2 / 2 - np.log(16))
    for part in np.array_split(np.arange(len(points)), 7):
        rows = np.tile(log_like[part], (2, 1))
        sums.add(np.arange(2), points[part], rows, log_prior[part], np.zeros(len(part)))
    assert_allclose(sums.level, stats.chi2.cdf(truths[:, 0] ** 2, 1), atol=1e-3)
    assert_allclose(sums.log_density, stats.norm.logpdf(truths[:, 0]), atol=1e-3)
    assert_allclose([sums.error, sums.width], [-truths, np.ones((2, 1))], atol=1e-6)


def test_the_toy_table():
    """The expected values come from a separate implementation, with 1000 trials too."""
    expected = {
        "gaussian": (0.38, 0.61, 6.0),
        "gaussian_at_theta": (0.42, 0.77, 0.54),
        "quasi_gaussian_constant": (0.77, 0.97, 0.09),
        QUASI: (0.71, 0.96, 0.05),
    }
    results = measure(cobaya_input(n_lags=16), list(expected), 1000, 2**14)
    summary = summarise(results, ["A", "k0"])
    for label, values in expected.items():
        for key, value in zip(("coverage_68", "coverage_95", "loss"), values, strict=True):
            ours = summary[label][key]
            assert ours["value"] == pytest.approx(value, abs=3 * np.sqrt(2) * ours["error"])
    assert_honest(results[QUASI])
    assert_honest(results["exact"])


@pytest.mark.parametrize(
    ("n_grid", "n_lags", "spectrum", "shape", "fiducial", "prior"),
    [
        (32, 12, "gaussian", "k0", 0.8, (0.55, 1.1)),
        (128, 16, "exponential", "r0", 2.0, (1.3, 3.0)),
        (97, 10, "power_law", "n", -1.0, (-1.2, -0.8)),
    ],
)
def test_other_fields_cover(workdir, n_grid, n_lags, spectrum, shape, fiducial, prior):
    fiducials = {"model": spectrum, "A": 2.0, shape: fiducial}
    qg.calibrate(recipe(n_grid, n_lags, 200_000, **fiducials)).save("b.npz")
    info = cobaya_input(spectrum, {"A": flat(0.5, 4), shape: flat(*prior)}, bundle="b.npz")
    assert_honest(measure(info, [QUASI], 800)[QUASI])


def test_the_saddlepoint_loses_little_at_16_lags():
    results = measure(cobaya_input(n_lags=16), ["saddlepoint"], 300, 2**10)
    assert_honest(results["saddlepoint"])
    assert summarise(results, ["A", "k0"])["saddlepoint"]["loss"]["value"] < 0.02


def test_one_parameter_with_its_own_and_an_external_prior():
    params = {"logA": {"prior": {"dist": "norm", "loc": 0, "scale": 0.5}, "drop": True}}
    params |= {"A": "lambda logA: np.exp(logA)", "k0": 1.0}
    info = cobaya_input(params=params, n_lags=8)
    info["prior"] = {"pull": "lambda logA: 3 - 0.5 * ((logA - 0.4) / 0.25) ** 2"}
    result = measure(info, [QUASI], 1000)[QUASI]
    assert_honest(result)
    truths = (result.mean - result.error)[:, 0]
    assert stats.kstest(truths, stats.norm(0.32, np.sqrt(0.05)).cdf).pvalue > 0.003


def test_four_parameters(workdir):
    Path("four.py").write_text(
        "import numpy as np\n"
        "def P(k, A, k0, n, floor):\n"
        "    return A / k0 * k**n * np.exp(-((k / k0) ** 2)) + floor\n"
    )
    params = {"A": flat(0.5, 2), "k0": flat(0.8, 1.2), "n": flat(-0.2, 0.2)}
    info = cobaya_input("four:P", params | {"floor": flat(0, 0.02)}, n_lags=12)
    results = measure(info, [QUASI], 600)
    assert_honest(results[QUASI])
    assert not summarise(results, [*params, "floor"])[QUASI]["too_coarse"]


def test_a_theory_with_xi_alone_gives_the_same_answer():
    info = cobaya_input(n_lags=8)
    own = measure(info | {"theory": {"own": OwnTheory}}, [QUASI], 20, 512)
    assert_allclose(
        own[QUASI].level, measure(info, [QUASI], 20, 512)[QUASI].level, atol=1e-8
    )


def test_a_theory_that_the_field_cannot_simulate():
    class Continuous(OwnTheory):
        def get_xi(self, field):
            return np.exp(-field.separations)

    with pytest.raises(qg.InputError, match="cannot simulate the theory's xi"):
        measure(cobaya_input() | {"theory": {"own": Continuous}}, [QUASI], 10)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"A": flat(-1, 1), "k0": 1.0}, "negative, zero or not finite"),
        ({"A": 1.0, "k0": flat(0.15, 1)}, "too steep"),
        ({"A": 1.0, "k0": 1.0}, "samples no parameter"),
        ({"A": flat(1, 2)}, "k0"),
        ({"A": flat(1, 2), "k0": 1.0, "misspelt": flat(0, 1)}, "misspelt"),
    ],
)
def test_priors_that_cannot_be_tested(params, message):
    with pytest.raises(qg.InputError, match=message):
        measure(cobaya_input(params=params), [QUASI], 50)


def test_two_likelihoods_need_a_choice():
    block = {"class": "qg_likelihood.QGLikelihood"}
    info = cobaya_input() | {"likelihood": {"a": block, "b": block | {"n_lags": 5}}}
    with pytest.raises(qg.InputError, match="choose one of a, b with --likelihood"):
        Run(info)
    assert Run(info, "b").field.n_lags == 5


@pytest.mark.parametrize(("points", "coarse"), [("64", True), ("4096", False)])
def test_the_command(write_yaml, capsys, points, coarse):
    run = write_yaml(cobaya_input(n_lags=8))
    assert main(["coverage", run, "--trials", "30", "--max-points", points]) == 0
    forms = json.loads(Path("coverage/coverage.json").read_text())["forms"]
    assert {"gaussian", "gaussian_at_theta", QUASI, "exact"} < set(forms)
    assert forms[QUASI]["too_coarse"] is coarse
    printed = capsys.readouterr().out
    assert (f"{QUASI} is too coarse" in printed) is coarse
    assert f"{forms[QUASI]['coverage_68']['value']:.1%}" in printed
    assert Path("coverage/coverage.png").stat().st_size > 10_000
