import logging
from pathlib import Path

import cobaya
import numpy as np
import pytest
import yaml
from cobaya.bib import bib_script
from cobaya.doc import doc_script
from cobaya.log import LoggedError
from cobaya.model import get_model
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood.forms import FORMS

from reference import OwnTheory, cobaya_input, flat, recipe

POINT = {"A": 1.3, "k0": 0.9}


def loglikes(info, point=POINT):
    return get_model(info).loglikes(point)[0]


@pytest.mark.parametrize("form", FORMS)
def test_evaluate_agrees_with_plain_python(workdir, model, measured, form):
    info = cobaya_input(form=form, data="xi.txt", n_lags=16)
    _, sampler = cobaya.run(info | {"sampler": {"evaluate": {"override": POINT}}})
    like = qg.XiLikelihood(form=form, data=measured, n_lags=16)
    expected = like(mode_powers=model.mode_powers(**POINT))
    assert sampler.products()["sample"]["chi2"].iloc[0] == pytest.approx(-2 * expected)


@pytest.mark.parametrize("form", ["quasi_gaussian", "saddlepoint"])
def test_a_run_records_the_plain_chi2(workdir, toy, model, measured, form):
    info = cobaya_input(form=form, data="xi.txt", n_lags=6)
    info["params"]["plain_chi2"] = None
    residual = (measured - model.xi(**POINT))[:6]
    wanted = residual @ np.linalg.solve(toy.xi_cov[:6, :6], residual)
    assert get_model(info).logposterior(POINT).derived == pytest.approx([wanted])


def test_minimize_finds_the_forecasts_maximum():
    sampler = {"minimize": {"seed": 0}}
    _, result = cobaya.run(cobaya_input(y_covariance="constant") | {"sampler": sampler})
    minimum = result.products()["minimum"]
    assert_allclose([minimum["A"], minimum["k0"]], [0.95, 1.0], atol=0.01)


def test_two_instances_with_different_bundles(workdir, model, measured):
    other = recipe(n_grid=32, A=1, k0=0.7)
    other["field"]["length"] = 60.0
    qg.calibrate(other).save("other.npz")
    info = cobaya_input()
    info["likelihood"] = {
        "one_field": {"class": "qg_likelihood.QGLikelihood", "data": "xi.txt"},
        "another": {"class": "qg_likelihood.QGLikelihood", "bundle": "other.npz"},
    }
    alone = qg.XiLikelihood(data=measured), qg.XiLikelihood("other.npz")
    expected = [like(qg.XiModel(like.field).xi(**POINT)) for like in alone]
    assert_allclose(loglikes(info), expected)


@pytest.mark.parametrize(
    ("spectrum", "point"),
    [
        ("power_law", {"A": 0.3, "n": -0.5}),
        ("exponential", {"A": 0.4, "r0": 1.5}),
        ("own_spectrum:P", {"height": 0.5}),
        ("own_spectrum:P", {"height": 0.5, "knee": 2.0}),
    ],
)
def test_other_spectra(workdir, toy, spectrum, point):
    Path("own_spectrum.py").write_text("P = lambda k, height, knee=1: height / (k + knee)")
    info = cobaya_input(spectrum, dict.fromkeys(point, flat(-3, 3)))
    expected = qg.XiLikelihood()(qg.XiModel(toy.field, spectrum).xi(**point))
    assert loglikes(info, point) == pytest.approx([expected])


def test_any_theory_with_get_xi_can_stand_in(workdir, caplog):
    caplog.set_level(logging.INFO)
    info, own = cobaya_input(data="xi.txt"), {"theory": {"own": OwnTheory}}
    assert loglikes(info | own) == pytest.approx(loglikes(info))
    with pytest.raises(LoggedError, match=r"mode_powers .* not provided"):
        get_model(cobaya_input(data="xi.txt", form="saddlepoint") | own)
    assert "needs a theory with get_mode_powers(field)" in caplog.text


def test_an_impossible_theory_gives_minus_inf_and_is_logged_once(caplog):
    model = get_model(cobaya_input(params={"A": flat(-1, 1), "k0": 1.0}))
    assert [model.logpost([a]) for a in (-0.5, -0.7)] == [-np.inf, -np.inf]
    assert caplog.text.count("at lag 0 it is -0.1") == 1


def test_an_error_in_the_theory_stops_the_run(workdir):
    Path("broken_spectrum.py").write_text("P = lambda k, A: float('x')")
    with pytest.raises(qg.InputError, match="broken_spectrum:P failed"):
        loglikes(cobaya_input("broken_spectrum:P", {"A": flat(0, 1)}), {"A": 0.5})


def test_bad_data_is_refused_at_start_up(workdir):
    np.savetxt("xi.txt", [1, 0.9, 0.5])
    with pytest.raises(LoggedError, match=r"xi\.txt, line 3: .* at lag 2"):
        get_model(cobaya_input(data="xi.txt"))


def test_home_is_expanded_and_the_resolved_path_logged(workdir, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("HOME", str(workdir))
    get_model(cobaya_input(data="~/xi.txt"))
    assert str(workdir.resolve() / "xi.txt") in caplog.text


@pytest.mark.parametrize("changed", ["data", "bundle"])
def test_resuming_works_until_a_file_changes(workdir, measured, changed):
    def run(samples, **flags):
        info = cobaya_input(bundle="b.npz", data="xi.txt")
        info |= {
            "sampler": {"mcmc": {"max_samples": samples, "seed": 0}},
            "output": "c/run",
        }
        cobaya.run(info, **flags)
        return np.loadtxt("c/run.1.txt")

    qg.calibrate(recipe()).save("b.npz")
    first = run(50)
    np.savetxt("xi.txt", measured, header="A comment changes nothing.")
    resumed = run(100, resume=True)
    assert len(resumed) > len(first)
    assert np.array_equal(resumed[: len(first)], first)

    if changed == "data":
        np.savetxt("xi.txt", 1.01 * measured)
    else:
        qg.calibrate(recipe() | {"seed": 1}).save("b.npz", overwrite=True)
    with pytest.raises(LoggedError, match=f"The {changed} .* changed since"):
        run(150, resume=True)
    with pytest.raises(LoggedError, match=f"The {changed} .* changed since"):
        cobaya.run("c/run.updated.yaml", resume=True)
    assert np.array_equal(np.loadtxt("c/run.1.txt"), resumed)
    assert len(run(20, force=True)) == 20


@pytest.mark.parametrize(
    ("name", "kind", "option"),
    [("QGLikelihood", "likelihood", "y_covariance"), ("XiTheory", "theory", "spectrum")],
)
def test_cobaya_doc_and_bib(capsys, name, kind, option):
    doc_script([f"qg_likelihood.{name}"])
    printed = capsys.readouterr().out
    assert "# Stop on an error" in printed
    assert option in yaml.safe_load(printed)[kind][f"qg_likelihood.{name}"]
    bib_script([f"qg_likelihood.{name}"])
    assert "1304.4781" in capsys.readouterr().out
