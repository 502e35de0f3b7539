"""What earlier releases wrote or offered still works. Never remake tests/released.

Its own files are of release 0.2.0, and each later release has a folder in it.
"""

import configparser
import inspect
import json
import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.theories.camb import CAMB
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood import methods

from reference import Block, StandInLikelihood

PATHS = {
    "likelihood": "XiLikelihood",
    "bundle": "Bundle",
    "model": "XiModel",
    "transform": "xi_to_y y_to_xi log_jacobian r_bounds",
    "errors": "InputError BoundsError",
    "calibration": "calibrate",
    "calibration.mocks": "calibrate_mocks",
    "cobaya_plugin.likelihood": "QGLikelihood",
    "cobaya_plugin.theory": "XiTheory",
}


@pytest.fixture
def released(root, tmp_path, monkeypatch):
    shutil.copytree(root / "tests" / "released", tmp_path, dirs_exist_ok=True)
    shutil.copy(root / "tests" / "bundles" / "format_2_sightlines.npz", tmp_path / "b.npz")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def release_3(root, tmp_path, monkeypatch):
    shutil.copytree(root / "tests" / "released" / "0.3.0", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def release_4(root, tmp_path, monkeypatch):
    pytest.importorskip("camb")
    shutil.copytree(root / "tests" / "released" / "0.4.0", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    if "use_non_linear_ratio" not in CAMB.get_defaults():  # Cobaya 3.6.0 lacks this option
        record = Path("counts.updated.yaml")
        record.write_text(
            record.read_text().replace("    use_non_linear_ratio: false\n", "")
        )


def resume(run, chain):
    """Add to a chain, check that its old rows stay, and return those."""
    record = Path(f"{chain}.updated.yaml")  # an older Cobaya than its writer refuses it
    record.write_text(record.read_text().replace("version: 3.6.2", "version: '3.6'"))
    before = np.loadtxt(f"{chain}.1.txt")
    cobaya.run(run, resume=True, override={"sampler": {"mcmc": {"max_samples": 30}}})
    after = np.loadtxt(f"{chain}.1.txt")
    assert len(after) > len(before)
    assert np.array_equal(after[: len(before)], before)
    assert np.isfinite(after).all()
    return before


@pytest.mark.parametrize("path", PATHS)
def test_the_paths_that_users_type(path):
    module = import_module(f"qg_likelihood.{path}")
    assert all(getattr(module, name) is getattr(qg, name) for name in PATHS[path].split())


def test_every_bundle_has_the_documented_arrays(root, toy):
    fitted = qg.Bundle.load(root / "tests" / "bundles" / "format_2_mocks.npz")
    assert (toy.xi0_fit.shape, toy.non_gaussianity.shape) == ((0,), (0, 4))
    assert fitted.mode_means.shape == fitted.mode_powers.shape == (0,)


@pytest.mark.parametrize("converted", [False, True])
def test_a_chain_resumes(released, converted):
    if converted:
        qg.Bundle.load("b.npz").save("b.npz", overwrite=True)
    before = resume("run.yaml", "chain")
    like = qg.XiLikelihood("b.npz", data="xi.txt", scale_by="xi0")
    xi = qg.XiModel(like.field).xi(A=before[:, 2], k0=before[:, 3])
    assert -2 * like(xi) == pytest.approx(before[:, -1], abs=1e-4)


def test_a_chain_that_left_its_form_out_resumes(release_3):
    rows = resume("lags.yaml", "lags")
    like = qg.XiLikelihood("lags.npz", data="lags_xi.txt")
    xi = qg.XiModel(like.field).xi(A=rows[:, 2], k0=rows[:, 3])
    assert_allclose(-2 * like(xi), rows[:, -1], atol=1e-4)


def test_a_tilted_chain_on_a_survey_resumes(release_3):
    assert qg.Bundle.load("survey.npz").format_version == 3
    resume("survey.yaml", "survey")


def test_a_chain_with_a_mask_and_ccl_resumes_and_then_guards_its_n_of_z(release_4):
    resume("counts.yaml", "counts")
    np.savetxt("n_of_z.txt", np.loadtxt("n_of_z.txt") + np.array([0.01, 0]))
    with pytest.raises(LoggedError, match=r"The n\(z\) \(.*n_of_z.txt\) changed since"):
        cobaya.run("counts.yaml", resume=True)


def test_a_program_with_a_mask_and_ccl_prints_what_it_printed(release_4, capsys):
    runpy.run_path("program.py")
    found = json.loads(capsys.readouterr().out)
    expected = json.loads(Path("program.json").read_text())
    assert found.pop("content_hash") == expected.pop("content_hash")
    for name in "gaussian_at_theta", "tilted", "saddlepoint":  # corrected since
        assert np.isfinite(found[name] - expected.pop(name))
    # The release's C_1 was 1.7% below the plain Bessel integral.
    assert_allclose(found["ccl_powers"], expected.pop("ccl_powers"), rtol=0.02)
    assert_allclose(found["ccl_powers"][0], 1.1497e-5, rtol=0.002)
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-6, err_msg=name)


def test_a_calibration_input_gives_the_bundle_that_it_gave(release_3):
    old, new = qg.Bundle.load("lags.npz"), qg.calibrate("calibrate_lags.yaml")
    for name in "xi_mean", "xi_cov", "y_mean", "y_cov":
        assert_allclose(getattr(new, name), getattr(old, name), rtol=1e-6, atol=1e-12)
    old, new = qg.Bundle.load("survey.npz"), qg.calibrate("calibrate_survey.yaml")
    assert_allclose(new.xi_mean, old.xi_mean, rtol=1e-3)


def test_a_program_prints_what_it_printed(release_3, capsys):
    runpy.run_path("program.py")
    found = json.loads(capsys.readouterr().out)
    expected = json.loads(Path("program.json").read_text())
    assert found.keys() == expected.keys()
    for name in "survey_tilted", "survey_gaussian_at_theta":  # corrected since
        assert np.isfinite(found[name]).tolist() == [True] * len(expected.pop(name))
    by_sobol = "periodic_quasi_gaussian", "density"  # SciPy may change the scrambling
    for name, values in expected.items():
        atol = 0.05 if name in by_sobol else 0
        assert_allclose(found[name], values, rtol=1e-6, atol=atol, err_msg=name)


def test_the_montepython_files_load(released, monkeypatch):
    base = SimpleNamespace(Likelihood=StandInLikelihood)
    monkeypatch.setitem(sys.modules, "montepython.likelihood_class", base)
    point = {"A": {"current": 1.3, "scale": 1}, "k0": {"current": 0.9, "scale": 1}}
    data = SimpleNamespace(mcmc_parameters=point)
    like = runpy.run_path("qg_xi/__init__.py")["qg_xi"]("qg_xi/qg_xi.data", data, None)
    assert like.loglkl(None, data) == pytest.approx(33.5723514, abs=1e-6)


def test_the_cosmosis_files_load(released):
    ini, module = configparser.ConfigParser(), runpy.run_path("qg_module.py")
    ini.read("measured.ini")
    options = dict(ini["qg"]) | {"data": "null", "n_lags": 12}
    block = Block.of(qg={"A": 1.3, "k0": 0.9})
    module["execute"](block, module["setup"](Block.of(module_options=options)))
    assert block["likelihoods", "qg_like"] == pytest.approx(33.5723514, abs=1e-6)


def public_functions():
    for module in qg, methods:
        for name in module.__all__:
            if inspect.isfunction(value := getattr(module, name)):
                yield value


@pytest.mark.parametrize("function", [*public_functions()], ids=lambda f: f.__name__)
def test_public_functions_document_their_parameters_and_result(function):
    heads = [line for line in inspect.getdoc(function).splitlines() if line[:1] != " "]
    named = {name for line in heads for name in line.split(", ")}
    assert {"Parameters", "Returns", *inspect.signature(function).parameters} <= named


def test_rng_may_be_a_keyword(model):
    by_keyword = model.simulate(rng=4, A=1, k0=1)
    assert np.array_equal(by_keyword, model.simulate(4, A=1, k0=1))
