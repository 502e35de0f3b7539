"""What a survey's run does about power that its bins do not show."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from cobaya.theory import Theory
from numpy.testing import assert_allclose
from survey_reference import EDGES, LENSES, SOURCES, angular

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.diagnostics import comparison
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.trials import Trials
from qg_likelihood.forms import Settings, find_form

BLUE = {"A": 1.5, "n": 0.6}
TABLE = {"qg_likelihood.XiTheory": {"spectrum": "table"}}


@pytest.fixture(scope="module")
def bundle():
    return qg.calibrate(angular(edges=2 * EDGES))


def tilted(bundle):
    return find_form("tilted", bundle)(bundle, bundle.field, Settings())


def distance(bundle, xi):
    return tilted(bundle).distances(xi)["shape"]


def simulate(bundle, params, count, rng):
    powers = qg.XiModel(bundle.field, "table").mode_powers(**params)
    return bundle.simulate_trials(bundle.field, np.tile(powers, (count, 1)), rng)[0]


def run_input(bundle, theory, **options):
    bundle.save("survey.npz", overwrite=True)
    options = {"bundle": "survey.npz", "form": "tilted", **options}
    return {
        "theory": theory,
        "likelihood": {"qg_likelihood.QGLikelihood": options},
        "params": {"A": {"prior": [0.3, 3.0]}, "n": {"prior": [-0.9, 0.9]}},
    }


def test_the_distance_is_how_far_simulated_fits_scatter_beyond_their_errors(bundle, rng):
    model, step = qg.XiModel(bundle.field, "table"), 1e-3
    points = {"A": BLUE["A"] + step * np.eye(3)[1], "n": BLUE["n"] + step * np.eye(3)[2]}
    theories = model.xi(**points)

    def scores(data):
        values = tilted(bundle).given_trials(data)(theories)(np.arange(len(data)))
        return (values[:, 1:] - values[:, :1]) / step

    slopes = scores(theories)
    information = (slopes[1:] - slopes[0]) / step
    scatter = np.cov(scores(simulate(bundle, BLUE, 20_000, rng)).T)
    worst = np.linalg.eigvals(np.linalg.solve(information, scatter)).real.max()
    found = distance(bundle, theories[0])
    assert found.value == pytest.approx(np.log(worst) / 2, abs=0.03)
    assert found.too_far


@pytest.mark.parametrize("params", [{}, {"A": 0.4}, {"A": 2.5}, {"n": -0.6}])
def test_another_amplitude_or_a_redder_spectrum_is_not_too_far(bundle, params):
    assert not distance(bundle, qg.XiModel(bundle.field, "table").xi(**params)).too_far


def test_another_bias_of_one_tracer_is_not_too_far():
    bundle = qg.calibrate(angular(SOURCES, LENSES, edges=[30, 90, 300]))
    bias = 1.3 ** (bundle.field.pairs == 2).sum(axis=1)
    assert not distance(bundle, bias * bundle.xi_mean).too_far


def test_one_bin_and_an_absurd_theory():
    bundle = qg.calibrate(angular(edges=[60, 120]))
    assert distance(bundle, 1.5 * bundle.xi_mean).value < 0.05
    assert distance(bundle, 1e300 * bundle.xi_mean).value == np.inf


def test_draws_from_xi_alone_scatter_as_the_true_spectrum_does(bundle, rng):
    xi = qg.XiModel(bundle.field, "table").xi(**BLUE)
    drawn, true = tilted(bundle).draw(xi, 20_000, rng), simulate(bundle, BLUE, 20_000, rng)
    assert_allclose((drawn.mean(axis=0) - xi) / true.std(axis=0), 0, atol=0.03)
    assert_allclose(drawn.std(axis=0), true.std(axis=0), rtol=0.05)


def test_a_chain_warns_until_the_bundle_is_calibrated_nearby(bundle, caplog):
    moved = angular(edges=2 * EDGES)
    moved["spectrum"] |= BLUE
    xi = qg.XiModel(bundle.field, "table").xi(**BLUE)
    for chosen, warns in (qg.calibrate(moved), False), (bundle, True):
        like = qg.XiLikelihood(chosen, form="tilted", data=xi)
        for _ in range(500):
            like(xi)
        assert ("far from the bundle's fiducial in shape" in caplog.text) == warns


def test_check_warns_with_the_remedy(bundle, write_yaml, capsys, monkeypatch):
    monkeypatch.setattr(comparison, "_POINTS", 64)  # the slow part, and not under test
    np.savetxt("w.txt", qg.XiModel(bundle.field, "table").xi(**BLUE))
    info = run_input(bundle, TABLE, data="w.txt")
    assert main(["check", write_yaml(info), "--strict"]) == 1
    assert json.loads(Path("check/check.json").read_text())["recalibrate"]
    assert "Calibrate again" in capsys.readouterr().out


def test_coverage_says_when_it_has_to_guess_the_spectra(bundle, workdir, rng, caplog):
    class OnlyXi(Theory):
        def get_requirements(self):
            return {"A": None, "n": None}

        def calculate(self, state, want_derived=True, **params):
            state["xi"] = qg.XiModel(bundle.field, "table").xi(**params)

        def get_xi(self, field):
            return self.current_state["xi"]

    with caplog.at_level(logging.WARNING):
        Trials.draw(Run(run_input(bundle, TABLE)), 3, rng)
        assert "guessed" not in caplog.text
        Trials.draw(Run(run_input(bundle, {"own": OnlyXi})), 3, rng)
    assert "guessed" in caplog.text
