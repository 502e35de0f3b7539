import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood.cli import main

from reference import cobaya_input, recipe


def test_calibrate_info_and_force(write_yaml, capsys):
    command = ["calibrate", write_yaml(recipe() | {"realisations": "4e4"}), "-o", "b.npz"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "Monte Carlo error" in printed.out
    assert "100%" in printed.err
    assert main(command) == 2
    assert "Simulating" not in capsys.readouterr().err  # refused before the work
    assert main([*command, "--force"]) == 0
    capsys.readouterr()
    assert main(["info", "b.npz"]) == 0
    assert "realisations: 40000" in capsys.readouterr().out


def test_the_example_measurement_is_what_its_header_says(root, workdir):
    assert (
        main(["mock", "toy", "--params", "A=1.2", "k0=0.9", "--seed", "1", "-o", "m.txt"])
        == 0
    )
    shipped = root / "data" / "simulated_xi.txt"
    assert_allclose(np.loadtxt("m.txt"), np.loadtxt(shipped), rtol=0, atol=1e-15)
    assert (
        Path("m.txt").read_text().splitlines()[:3] == shipped.read_text().splitlines()[:3]
    )


@pytest.mark.parametrize("name", ["m.txt", "m.npy"])
def test_a_mock_reads_back_exactly(workdir, model, name):
    assert main(["mock", "toy", "--params", "A=2", "--seed", "5", "-o", name]) == 0
    assert np.array_equal(qg.XiLikelihood(data=name).data, model.simulate(5, A=2, k0=1))


def test_mock_replaces_a_mock_but_not_a_measurement(workdir, measured):
    draws = []
    for _ in range(2):
        assert main(["mock", "toy", "-o", "m.txt"]) == 0
        draws.append(Path("m.txt").read_text())
    assert draws[0] != draws[1]
    assert main(["mock", "toy", "-o", "xi.txt"]) == 2
    assert np.array_equal(np.loadtxt("xi.txt"), measured)


def test_a_steep_mock_comes_with_a_warning(workdir, capsys):
    assert main(["mock", "toy", "--params", "k0=0.15", "--seed", "0", "-o", "m.txt"]) == 0
    assert "too steep" in capsys.readouterr().out


def test_init_keeps_edited_files(workdir):
    assert main(["init", "mine"]) == main(["init", "mine"]) == 0
    edited = workdir / "mine" / "yaml" / "measured.yaml"
    edited.write_text("my work")
    assert main(["init", "mine"]) == 2
    assert edited.read_text() == "my work"
    assert main(["init", "mine", "--force"]) == 0
    assert "QGLikelihood" in edited.read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate absent.yaml -o b.npz", "no calibration input at"),
        ("calibrate broken.yaml -o b.npz", "broken.yaml, line 2: not valid YAML"),
        ("calibrate run.yaml -o .", "is a folder"),
        ("info xi.txt", "is not a bundle"),
        ("mock toy --params B=1 -o m.txt", "choose from A, k0"),
        ("mock toy --params A=-1 -o m.txt", "not negative"),
        ("mock toy -o xi.txt/m.txt", "xi.txt"),
        ("plot absent -o t.png", "cannot read a chain at"),
        ("plot absent -o t.doc", "no image format"),
        ("plot absent -o t.png --labels a b", "one label for each"),
        ("coverage broken.yaml", "broken.yaml"),
        ("coverage xi.txt", "xi.txt"),
        ("coverage run.yaml --forms normal", "unknown form 'normal'"),
        ("check run.yaml", "is a forecast"),
        ("paper --only 15", "unknown figure '15'"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(write_yaml, capsys, command, message):
    write_yaml(cobaya_input())
    Path("broken.yaml").write_text("field: {kind: periodic\nn_lags: 3: 4\n")
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    ["mock toy --params A -o m", "coverage r --trials 0", "plot c -o t --burn-in 1"],
)
def test_bad_flags_exit_with_2(command):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())


@pytest.mark.parametrize(
    "code",
    [
        "from qg_likelihood import *; from qg_likelihood import methods",
        "import qg_likelihood as qg; qg.XiLikelihood()(qg.Bundle.load('toy').xi_mean)",
        "from qg_likelihood.cli import main; main(['--help'])",
        "from qg_likelihood.cli import main; main(['info', 'toy'])",
    ],
)
def test_neither_cobaya_nor_matplotlib_is_loaded(code):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
    loaded = subprocess.check_output(
        [sys.executable, "-c", report + code], text=True
    ).split()
    assert "qg_likelihood" in loaded
    assert not {"cobaya", "matplotlib", "getdist"} & set(loaded)
