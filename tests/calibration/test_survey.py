"""Calibrating a binned field, and using its bundle through each sampler."""

import logging
import re
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cobaya.model import get_model
from numpy.testing import assert_allclose, assert_array_equal
from survey_reference import EDGES, LENSES, SOURCES, angular

import qg_likelihood as qg
from qg_likelihood._support.options import read_yaml
from qg_likelihood.cli import main

from reference import Block, StandInLikelihood

pytestmark = pytest.mark.usefixtures("shared_skies")

POWER_LAW = {"model": "power_law", "A": 1.0, "n": -1.0}
KERNEL = {"kind": "kernel", "response": [[1, 1, 1], [1, 0, -1]], "k": [1, 2, 3], "dof": 4}


@pytest.fixture(scope="module")
def own():
    return qg.calibrate(angular())


def with_field(given, **changes):
    return given | {"field": given["field"] | changes}


@pytest.mark.parametrize(
    "given",
    [
        angular(SOURCES, LENSES, cuts={"statistic": "gamma_t", "drop": True}),
        {
            "field": {"kind": "radial", "volume": 1e6, "edges": [2, 4, 8]},
            "spectrum": POWER_LAW,
        },
        {"field": KERNEL | {"noise": [0, 1, "2e0"], "r": [5, 10]}, "spectrum": POWER_LAW},
    ],
    ids=lambda given: given["field"]["kind"],
)
def test_a_bundle_keeps_all_that_it_needs(workdir, capsys, given):
    bundle = qg.calibrate(given)
    bundle.save("b.npz")
    loaded = qg.Bundle.load("b.npz")
    assert (loaded.content_hash, loaded.field) == (bundle.content_hash, bundle.field)
    assert main(["info", "b.npz"]) == main(["mock", "b.npz", "-o", "mock.txt"]) == 0
    assert "skewness" in capsys.readouterr().out
    like = qg.XiLikelihood("b.npz", form="tilted", data="mock.txt")
    xi = qg.XiModel(like.field, loaded.recipe.spectrum).xi(**loaded.recipe.fiducial)
    assert_allclose(xi, bundle.xi_mean)
    assert np.isfinite(like(xi))


def test_files_are_found_beside_the_input(workdir, write_yaml):
    (workdir / "in").mkdir()
    np.savetxt("in/response.txt", KERNEL["response"])
    np.savetxt("in/pk.txt", [[0, 0], [1, 6], [3, 2]])
    np.save("in/k.npy", KERNEL["k"])
    field = KERNEL | {"response": "response.txt", "k": "k.npy", "noise": "1e0"}
    bundle = qg.calibrate(
        write_yaml({"field": field, "spectrum": {"file": "pk.txt"}}, "in/put.yaml")
    )
    assert_allclose(bundle.xi_mean, [11, 4])
    assert_allclose(bundle.xi_cov, np.array([[49 + 16 + 9, 40], [40, 58]]) / 2)


def test_a_covariance_may_be_of_the_bins_before_or_after_the_cuts():
    cuts, whole = {"pair": "cross", "drop": True}, qg.calibrate(angular(LENSES, LENSES))
    kept = np.ix_(*[np.r_[:4, 8:12]] * 2)
    for matrix in whole.xi_cov, whole.xi_cov[kept]:
        bundle = qg.calibrate(angular(LENSES, LENSES, cuts=cuts, covariance=matrix))
        assert_array_equal(bundle.xi_cov, whole.xi_cov[kept])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c[1:, 1:], "is for 3 bins, but the field has 4"),
        (lambda c: c[1:], "a covariance is square"),
        (np.triu, "not symmetric"),
        (lambda c: c - 0.5 * np.diag(c.diagonal()), "not positive definite"),
        (lambda c: c * np.where(np.eye(4), np.nan, 1), "not a finite number"),
        (lambda c: c * 3283, r"3\.28e\+03 times that of the field's modes"),
        (lambda c: c / 30, "Check the field's area"),
        (lambda c: {"file": c, "realisations": 6}, "6 mocks are too few"),
        (lambda c: {"mocks": c}, "4 mocks are too few for 4 bins"),
        (lambda c: {"mocks": np.ones((4, 30))}, "Give one mock in each row"),
    ],
)
def test_a_wrong_covariance_is_refused(own, change, message):
    with pytest.raises(qg.InputError, match=message):
        qg.calibrate(angular(covariance=change(own.xi_cov)))


def test_forgotten_noise_is_fitted_and_a_doubt_is_reported(own, caplog):
    given = angular(SOURCES, edges=EDGES / 3)
    stated = qg.calibrate(given)
    given["covariance"] = stated.xi_cov
    fitted = qg.calibrate(with_field(given, tracers=[{"spin": 2}])).fitted
    assert fitted.noise == pytest.approx(stated.field.noise_powers, rel=1e-3)
    assert fitted.area == pytest.approx(1, rel=1e-3)
    with caplog.at_level(logging.WARNING):
        qg.calibrate(angular(covariance=4 * own.xi_cov))
    assert "is 4 times that" in caplog.text


def complaints_of(given, caplog):
    caplog.clear()
    try:
        qg.calibrate(given)
    except qg.InputError as error:
        return str(error)
    return caplog.text


def test_mocks_must_be_of_the_fiducial_but_need_no_bins_that_are_cut(own, rng, caplog):
    noise = rng.multivariate_normal(0 * own.xi_mean, own.xi_cov, 400)
    elsewhere = angular(covariance={"mocks": noise + 1.5 * own.xi_mean})
    assert re.search(r"is 1\.[45]\d times the fiducial", complaints_of(elsewhere, caplog))
    mocks = noise + own.xi_mean
    assert "The mean of" not in complaints_of(angular(covariance={"mocks": mocks}), caplog)
    shifted = angular(covariance={"mocks": mocks + own.xi_cov_root[-1]})
    assert re.search(r"is [01]\.\d sigma from", complaints_of(shifted, caplog))
    mocks[3, -1] = np.nan
    with pytest.raises(qg.InputError, match="mock 4 lacks a value"):
        qg.calibrate(angular(covariance={"mocks": mocks}))
    cut = qg.calibrate(angular(covariance={"mocks": mocks[:6]}, cuts={"max": 240}))
    assert_allclose(cut.xi_cov, np.cov(mocks[:6, :3].T))


@pytest.mark.parametrize(
    "blocks", [[3, 4, 5, 0, 1, 2], [0, 3, 1, 4, 2, 5], [0, 2, 1, 3, 5, 4]]
)
def test_a_matrix_in_another_order_is_noticed(rng, caplog, blocks):
    given = angular(SOURCES, SOURCES)
    scale = rng.uniform(0.95, 1.05, 24)
    matrix = qg.calibrate(given).xi_cov * np.outer(scale, scale)
    assert "order" not in complaints_of(given | {"covariance": matrix}, caplog)
    order = np.arange(24).reshape(6, 4)[blocks].ravel()
    wrong = given | {"covariance": matrix[np.ix_(order, order)]}
    assert "seems to be in another order" in complaints_of(wrong, caplog)


def test_a_table_that_ends_too_early_is_noticed(caplog):
    def up_to(end):
        ell = np.geomspace(1, end, 30)
        return angular() | {"spectrum": {"file": np.column_stack([ell, 6e-4 * ell**-1.2])}}

    short, long = qg.calibrate(up_to(200)), qg.calibrate(up_to(1e5))
    sigmas = np.abs(long.xi_mean - short.xi_mean) / np.sqrt(short.xi_cov.diagonal())
    found = re.search(r"would move by (\S+) sigma", complaints_of(up_to(200), caplog))
    assert float(found[1]) == pytest.approx(sigmas.max(), rel=0.05)
    assert "The table ends" not in complaints_of(up_to(1e5), caplog)


def test_bins_far_wider_than_the_survey_are_noticed(caplog):
    assert "Check `area`" in complaints_of(angular(area=0.3), caplog)
    radial = {"kind": "radial", "volume": 1, "edges": [20, 40], "noise": 1}
    assert "same unit" in complaints_of({"field": radial, "spectrum": POWER_LAW}, caplog)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (angular(area=50_000), "the sky has 41253"),
        (with_field(angular(), unit="deg"), "over 180 degrees"),
        (angular(edges=[3, 2]), "each above the last"),
        (angular(edges={"min": 0, "max": 2, "count": 3}), "min must be positive"),
        (angular(edges=[1e-4, 1]), "an angle of 0.0001 arcmin needs multipoles"),
        (
            angular(LENSES, {"spin": 2, "n_eff": 1}),
            "tracer 2: with spin 2, n_eff needs sigma_e",
        ),
        (angular({"spin": 1}), "spin must be 0 or 2"),
        (with_field(angular(), tracers=[LENSES] * 2), "has 2 columns. It needs 4"),
        (
            angular(LENSES, LENSES) | {"spectrum": {"file": [[1, 1, 2, 1], [99, 1, 2, 1]]}},
            "in the order 11, 12",
        ),
        (angular() | {"spectrum": {"file": [[9, 1], [3, 1]]}}, "above the last"),
        (angular() | {"spectrum": {"model": "table"}}, "needs its file"),
        (with_field(angular({"spin": 0}), ell_max=3, area=41253), "too few modes"),
        ({"field": KERNEL | {"k": [1, 2]}, "spectrum": POWER_LAW}, "k has 2 values"),
    ],
)
def test_bad_inputs(given, message):
    with pytest.raises(qg.InputError, match=message):
        qg.calibrate(given)


@pytest.fixture
def example(root, workdir):
    shutil.copytree(root / "data", "data")
    assert (
        main(["calibrate", str(root / "yaml/calibrate_wtheta.yaml"), "-o", "wtheta.npz"])
        == 0
    )
    return read_yaml(root / "yaml/wtheta.yaml")


def test_the_example_measurement_is_what_its_header_says(example):
    assert (
        main(["mock", "wtheta.npz", "--params", "A=1.3", "--seed", "1", "-o", "w.txt"]) == 0
    )
    assert_allclose(np.loadtxt("w.txt"), np.loadtxt("data/simulated_wtheta.txt"), rtol=1e-4)


@pytest.mark.parametrize("spectrum", ["table", "{model: table, file: data/wtheta_cl.txt}"])
def test_cobaya_and_cosmosis_agree_with_plain_python(root, example, spectrum):
    options = example["likelihood"]["qg_likelihood.QGLikelihood"]
    options["cuts"], point = "{min: 2}", {"A": 1.4, "n": -0.2}
    like = qg.XiLikelihood(**options)
    expected = like(qg.XiModel(like.field, "table").xi(**point))
    example["theory"]["qg_likelihood.XiTheory"]["spectrum"] = spectrum
    assert get_model(example).loglikes(point)[0][0] == pytest.approx(expected)

    module, block = runpy.run_path(root / "ini" / "qg_module.py"), Block.of(qg=point)
    module["execute"](
        block, module["setup"](Block.of(module_options=options | {"spectrum": spectrum}))
    )
    assert block["likelihoods", "qg_like"] == pytest.approx(expected)


def test_montepython_agrees_with_cobaya(example, write_yaml, monkeypatch):
    (folder := Path("tree/montepython/likelihoods/qg_xi")).parent.mkdir(parents=True)
    base = SimpleNamespace(Likelihood=StandInLikelihood)
    monkeypatch.setitem(sys.modules, "montepython.likelihood_class", base)
    example["likelihood"]["qg_likelihood.QGLikelihood"]["cuts"] = [{"min": 2}]
    assert main(["montepython", write_yaml(example), "tree"]) == 0
    point = {"A": 1.4, "n": -0.2}
    data = SimpleNamespace(
        mcmc_parameters={k: {"current": v, "scale": 1} for k, v in point.items()}
    )
    like = runpy.run_path(folder / "__init__.py")["qg_xi"](
        folder / "qg_xi.data", data, None
    )
    assert like.loglkl(None, data) == pytest.approx(
        get_model(example).loglikes(point)[0][0]
    )
