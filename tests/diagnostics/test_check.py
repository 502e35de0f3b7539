import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.diagnostics.best_fit import best_fit
from qg_likelihood.diagnostics.goodness_of_fit import check_fit
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.trials import Trials

from reference import cobaya_input, flat


@pytest.fixture
def check(write_yaml):
    def run(xi, **options):
        np.savetxt("xi.txt", xi)
        assert main(["check", write_yaml(cobaya_input(data="xi.txt", **options))]) == 0
        return json.loads(Path("check/check.json").read_text())

    return run


def test_p_values_are_uniform(rng, monkeypatch):
    """A rank is uniform among any number of simulations."""
    monkeypatch.setattr("qg_likelihood.diagnostics.goodness_of_fit._SIMULATIONS", 500)
    run, p_values = Run(cobaya_input(n_lags=12)), []
    for xi in Trials.draw(run, 150, rng).xi:
        p_values.append(check_fit(run, xi, best_fit(run, xi, rng), rng).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.003


def test_a_good_fit(check, model, measured, capsys):
    report = check(measured)
    a, k0 = np.meshgrid(np.linspace(0.3, 3, 271), np.linspace(0.6, 1.5, 181))
    best = np.argmax(
        qg.XiLikelihood(data=measured)(a[..., None] * model.xi(A=1, k0=k0[:, :1]))
    )
    assert_allclose(
        list(report["best_fit"].values()), [a.flat[best], k0.flat[best]], atol=0.01
    )
    assert report["dof"] == 29
    assert report["p_value"] > 0.01
    assert "WARNING" not in capsys.readouterr().out
    assert Path("check/check.png").stat().st_size > 10_000


def test_a_line_that_the_model_lacks_is_noticed(check, toy, measured, capsys):
    report = check(measured + 0.5 * toy.field.modes.cosines[22])
    assert report["p_value"] < 0.001
    assert "does NOT describe" in capsys.readouterr().out


def test_data_beyond_the_prior_do_not_fit(check, measured):
    report = check(20 * measured)
    assert "A" in report["at_prior_edge"]
    assert report["p_value"] < 0.001


@pytest.mark.parametrize(
    "prior", [{"min": 0, "max": 1e4}, {"dist": "loguniform", "a": 1e-8, "b": 1e8}]
)
@pytest.mark.usefixtures("no_figures")
def test_a_very_wide_prior_changes_little(check, measured, prior):
    narrow = check(measured)
    wide = check(measured, params={"A": {"prior": prior}, "k0": flat(0.6, 1.5)})
    assert wide["best_fit"] == pytest.approx(narrow["best_fit"], rel=0.05)
    assert (wide["dof"], wide["at_prior_edge"]) == (29, [])
    assert wide["p_value"] == pytest.approx(narrow["p_value"], abs=0.03)


@pytest.mark.usefixtures("no_figures")
def test_only_the_gaussian_needs_recalibrating_for_amplitude(check, measured):
    params = {"A": flat(0.1, 100), "k0": flat(0.6, 1.5)}
    assert check(20 * measured, params=params, form="gaussian")["recalibrate"]
    assert not check(20 * measured, params=params)["recalibrate"]


@pytest.mark.parametrize("k0", [0.55, 0.34])  # the second is too steep for all the lags
@pytest.mark.usefixtures("no_figures")
def test_following_the_advice_ends_the_warning(check, model, capsys, k0):
    xi, params = model.simulate(0, A=1, k0=k0), {"A": flat(0.1, 3), "k0": flat(0.3, 2)}
    assert check(xi, params=params)["recalibrate"]
    lines = capsys.readouterr().out.splitlines()
    (command,) = (shlex.split(line) for line in lines if "qg-likelihood calibrate" in line)
    assert main(command[1:]) == 0
    assert not check(xi, params=params, bundle=command[-1])["recalibrate"]
    assert not check(xi, params=params, form="saddlepoint", n_lags=8)["recalibrate"]


def test_too_few_lags(write_yaml, capsys):
    assert main(["check", write_yaml(cobaya_input(data="xi.txt", n_lags=2))]) == 2
    assert "Raise n_lags" in capsys.readouterr().err


@pytest.mark.usefixtures("no_figures")
def test_every_stage_shows_its_progress(write_yaml, capsys, monkeypatch):
    monkeypatch.setattr("qg_likelihood.cli.check._TICK", 1e-3)
    assert main(["check", write_yaml(cobaya_input(data="xi.txt", n_lags=6))]) == 0
    shown = capsys.readouterr().err
    assert all(work in shown for work in (" theories", " simulations", "Comparing with"))


@pytest.mark.parametrize(("k0", "fits"), [(0.85, True), (1.5, False)])
def test_a_model_without_free_parameters(check, measured, k0, fits):
    report = check(measured, params={"A": 1.4, "k0": k0})
    assert (report["dof"], report["best_fit"], report["gaussian"]) == (31, {}, None)
    assert (report["p_value"] > 0.01) == fits


def test_a_rejected_fit_shows_no_absurd_numbers(check, measured, capsys):
    report = check(1e6 * measured, form="gaussian")
    shown = capsys.readouterr().out
    assert "mend the fit first" in shown
    assert not re.search(r"\+/-|sigma|\d{7}", shown.replace(str(Path.cwd()), ""))
    assert report["gaussian"]["adequate"] is None
