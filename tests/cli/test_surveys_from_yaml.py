"""From a survey's own file to a Cobaya evaluation, with YAML alone."""

import logging
from pathlib import Path

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.yaml import yaml_dump, yaml_load_file

import qg_likelihood as qg
from qg_likelihood.cli import main

LIKELIHOOD = "qg_likelihood.QGLikelihood"
Z = np.linspace(0.05, 1.5, 30)


def quickly(run):
    """The run with rough accuracy, as run.yaml."""
    info = yaml_load_file(str(run))
    if theory := info["theory"].get("qg_likelihood.CCLTheory"):
        theory |= {"k_max": 2, "ell_limber": 0}
    Path("run.yaml").write_text(yaml_dump(info))
    return info


def chi2_at_the_fiducial(info):
    """Cobaya must evaluate the run at its ref values, and find the bundle's ξ there."""
    model = get_model(info | {"output": None, "debug": logging.ERROR})
    like = qg.XiLikelihood(**info["likelihood"][LIKELIHOOD], form="gaussian")
    assert np.isfinite(model.logposterior(model.prior.reference()).logpost)
    xi = model.provider.get_xi(like.field)
    assert xi == pytest.approx(like.bundle.xi_mean[like.field.positions], rel=1e-6, abs=0)
    return 2 * (like(like.data) - like(xi)), like.field.size


@pytest.mark.parametrize(
    ("name", "file", "size"),
    [
        ("kids1000", "kids1000/xipm.fits", 225),
        ("des_y3", "shear/des_y3.fits", 227),
        ("des_y1", "des_y1/sacc.fits", 457),
    ],
)
def test_a_public_release_fits_at_the_shipped_start(
    root, public_data, workdir, name, file, size
):
    for module in "camb", "sacc":
        pytest.importorskip(module)
    Path(f"{name}.fits").symlink_to(public_data / file)
    info, source = (
        quickly(root / "yaml" / f"{name}.yaml"),
        root / "yaml" / f"calibrate_{name}.yaml",
    )
    assert main(["calibrate", str(source), "--at", "run.yaml", "-o", f"{name}.npz"]) == 0
    chi2, count = chi2_at_the_fiducial(info)
    assert count == size
    assert 0.8 < chi2 / size < 1.3


def test_planck_through_camb_has_the_mean_of_its_published_spectrum(
    root, public_data, workdir
):
    for module in "ducc0", "camb":
        pytest.importorskip(module)
    Path("mask_16.fits").symlink_to(public_data / "planck" / "mask_16.fits")
    info = quickly(root / "yaml" / "planck_As.yaml")
    reference = np.loadtxt(public_data / "planck" / "reference.txt")
    edges = map(str, np.unique(reference[:, :2]))
    flags = [
        "--mask",
        "mask_16.fits",
        "--remove",
        "dipole",
        "--unit",
        "deg",
        "--edges",
        *edges,
    ]
    sky = str(public_data / "planck" / "commander_16.fits")
    assert main(["measure", sky, *flags, "-o", "planck_xi.txt"]) == 0
    source = yaml_load_file(str(root / "yaml" / "calibrate_planck_As.yaml"))
    source["field"]["ell_max"] = 60  # the beam leaves nothing beyond
    Path("input.yaml").write_text(yaml_dump(source))
    assert main(["calibrate", "input.yaml", "--at", "run.yaml", "-o", "planck_As.npz"]) == 0
    chi2_at_the_fiducial(info)
    found = qg.Bundle.load("planck_As.npz").xi_mean
    assert np.abs((found - reference[:, 3]) / reference[:, 4]).max() < 0.03


@pytest.fixture
def survey(workdir):
    """A SACC file of one shear and one counts tracer, which has no edges."""
    content = pytest.importorskip("sacc").Sacc()
    content.add_tracer("NZ", "lens", Z, np.exp(-(((Z - 0.4) / 0.1) ** 2)))
    content.add_tracer("NZ", "on", Z, np.exp(-(((Z - 0.9) / 0.2) ** 2)))
    for theta in 42.0, 85.0:
        content.add_data_point("galaxy_shear_xi_plus", ("on",) * 2, 3e-6, theta=theta)
    for theta in 42.0, 85.0:
        content.add_data_point("galaxy_density_xi", ("lens",) * 2, 8e-3, theta=theta)
    content.add_covariance(np.square([7e-7, 6e-7, 1.2e-3, 1e-3]))
    content.save_fits("my survey.fits")
    return "my survey.fits"


def test_init_fills_in_what_the_file_says_and_names_the_rest(survey, capsys, monkeypatch):
    pytest.importorskip("camb")
    assert main(["init", "fit", "--from", survey]) == 0
    said = capsys.readouterr().out
    assert all(f"calibrate.yaml: {key}" in said for key in ("area", "edges", "tracers"))
    monkeypatch.chdir("fit")
    info, command = quickly("run.yaml"), said.split("qg-likelihood ")[1].split("\n")[0]
    assert {"S8", "A_IA", "b_2"} <= info["params"].keys()
    text = Path("calibrate.yaml").read_text()
    for value in "1000", "[30, 60, 120]", "5", "0.27", "0.2":
        assert main(command.split()) != 0
        assert "FILL_IN" in capsys.readouterr().err
        Path("calibrate.yaml").write_text(text := text.replace("FILL_IN", value, 1))
    assert main(command.split()) == 0
    assert chi2_at_the_fiducial(info)[1] == 4
    assert main(["init", ".", "--from", f"../{survey}"]) != 0
    assert Path("calibrate.yaml").read_text() == text


def test_init_refuses_a_table(workdir, capsys):
    assert main(["init", "fit", "--from", "xi.txt"]) != 0
    assert "neither a 2pt-FITS nor a SACC" in capsys.readouterr().err
    assert not Path("fit").exists()
