"""The main job, run from a wheel and outside the checkout."""

import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from matplotlib.image import imread

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.cobaya_plugin.chains import Chain, legend_labels
from qg_likelihood.methods import GridPosterior


@pytest.fixture(scope="module")
def folder(root, tmp_path_factory):
    """A folder in which a user has run the examples."""
    wheels, site, folder = (tmp_path_factory.mktemp(name) for name in ("w", "site", "user"))
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", wheels]
    subprocess.run(build, cwd=root, check=True)
    with zipfile.ZipFile(next(wheels.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    def run(*arguments):
        env = os.environ | {"PYTHONPATH": str(site)}
        command = [sys.executable, "-m", *arguments]
        return subprocess.check_output(command, cwd=folder, env=env, text=True)

    assert str(site) in run("qg_likelihood", "info", "toy")
    assert "1304.4781" in run("cobaya", "bib", "qg_likelihood.QGLikelihood")
    assert "quasi-Gaussian" in run("qg_likelihood", "demo", "-o", ".")
    (folder / "demo_chains").rename(folder / "chains")  # spares running them again
    run("qg_likelihood", "init", ".")
    measured = folder / "yaml" / "measured.yaml"  # .ci/install runs it to the end
    measured.write_text(measured.read_text().replace("stop: 0.003", "stop: 0.03"))
    run("cobaya", "run", "yaml/measured.yaml")
    run("cobaya", "run", "yaml/reweight.yaml")
    return folder


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gaussian", {"form": "gaussian"}),
        ("quasi_gaussian", {"y_covariance": "constant"}),
        ("gaussian.post.quasi_gaussian", {"y_covariance": "constant"}),
        ("measured", {"data": "data/simulated_xi.txt", "bundle": "data/toy_range.npz"}),
    ],
)
def test_chains_agree_with_the_grid(folder, model, monkeypatch, name, options):
    monkeypatch.chdir(folder)
    axes = {"A": np.linspace(0.1, 3, 150), "k0": np.linspace(0.5, 2, 150)}
    theories = axes["A"][:, None, None] * model.xi(A=1, k0=axes["k0"])
    grid = GridPosterior(axes, qg.XiLikelihood(**options)(theories))
    samples = Chain.load(f"chains/{name}", 0.05).samples
    for param in axes:
        weights = np.array_split(samples.weights, 20)
        for power, expected in (1, 0.0), (2, grid.std[param] ** 2):
            values = (samples[param] - grid.mean[param]) ** power
            parts = map(np.average, np.array_split(values, 20), [None] * 20, weights)
            error = np.std(list(parts), ddof=1) / np.sqrt(20)  # by batch means
            assert samples.mean(values) == pytest.approx(expected, abs=4 * error)


def test_the_plot_has_what_it_needs(folder):
    chains = [Chain.load(f"{folder}/chains/{n}", 0) for n in ("gaussian", "measured.1.txt")]
    assert legend_labels(chains) == ["Gaussian", "quasi-Gaussian"]
    assert chains[0].fiducial() == {"A": 1.0, "k0": 1.0}
    assert chains[1].samples.getLower("A") == 0.1
    assert chains[1].samples.getParamNames().parWithName("k0").label == "k_0"
    assert imread(folder / "triangle.png")[..., :3].std() > 0.05


def test_plot_options(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    roots = ["chains/quasi_gaussian", "chains/measured"]
    assert main(["plot", *roots, "-o", "one.pdf", "--params", "A", "--mark", "A=1.2"]) == 0
    assert (folder / "one.pdf").read_bytes().startswith(b"%PDF")
    assert "measured" in capsys.readouterr().out  # the forms are alike, so files name them
    assert main(["plot", *roots, "-o", "t.png", "--params", "B"]) == 2
    assert main(["plot", roots[0], "-o", "t.png", "--labels", r"$\unknown$"]) == 2
