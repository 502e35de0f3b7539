"""Real MPI jobs on this machine, started by the ``mpiexec`` of the mpich wheel."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood.cli import main

from reference import cobaya_input, recipe, sightlines_recipe

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
pytestmark = pytest.mark.skipif(not MPIEXEC, reason="the mpich wheel is not installed")


def mpiexec(*arguments, ranks=2, module="qg_likelihood"):
    """The time limit only turns a hang into a failure."""
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", module, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def numbers(content):
    if isinstance(content, dict):
        return [value for part in content.values() for value in numbers(part)]
    return [content]


@pytest.mark.parametrize(
    ("content", "ranks"),
    [
        (recipe(n_lags=32, realisations=150_000), 3),  # a replicate is split between ranks
        (recipe() | {"field": {"n_grid": 24, "length": 40, "dims": 2}}, 2),
        (sightlines_recipe([{"n_pixels": 30, "noise": 0.2}], realisations=400), 3),
    ],
)
def test_calibrate_gives_the_result_of_one_process(write_yaml, content, ranks):
    result = mpiexec("calibrate", write_yaml(content), "-o", "b.npz", ranks=ranks)
    assert (result.returncode, result.stdout.count("Wrote")) == (0, 1)
    shared, alone = qg.Bundle.load("b.npz"), qg.calibrate(content)
    for name in "y_mean", "y_cov", "y_std_error", "effective_size", "xi_cov", "xi0_fit":
        assert_allclose(getattr(shared, name), getattr(alone, name), rtol=1e-9, atol=1e-12)


COUNTING = """
import os
import numpy as np

def P(k, A, k0):
    with open("calls_" + os.environ.get("PMI_RANK", "alone"), "a") as file:
        file.write(".")
    return A / k0 * np.exp(-((k / k0) ** 2))
"""


def test_coverage_is_shared_and_gives_the_result_of_one_process(write_yaml):
    Path("counting.py").write_text(COUNTING)
    command = [
        "coverage",
        write_yaml(cobaya_input("counting:P", n_lags=6)),
        "--trials",
        "25",
    ]
    command += ["--max-points", "4096"]
    result = mpiexec(*command, "-o", "shared")
    assert (result.returncode, result.stdout.count("Wrote")) == (0, 1)
    assert main([*command, "-o", "alone"]) == 0
    shared, alone = (
        numbers(json.loads(Path(name, "coverage.json").read_text())["forms"])
        for name in ("shared", "alone")
    )
    assert_allclose(shared, alone, rtol=1e-8)
    calls = {path.name: path.stat().st_size for path in Path().glob("calls_*")}
    assert calls["calls_0"] == calls["calls_1"] == calls["calls_alone"] / 2


@pytest.mark.parametrize(
    ("command", "failure", "status", "message"),
    [
        ("calibrate in.yaml -o b.npz", "1 / 0", 2, "ZeroDivisionError"),
        ("coverage run.yaml --trials 4", "1 / 0", 2, "ZeroDivisionError"),
        (
            "calibrate in.yaml -o b.npz",
            "__import__('sys').exit('no licence')",
            1,
            "no licence",
        ),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(write_yaml, command, failure, status, message):
    Path("flaky.py").write_text(
        f"import os\n"
        f"P = lambda k, A, k0: {failure} if os.environ['PMI_RANK'] == '1' else A / (k + k0)"
    )
    write_yaml(recipe(model="flaky:P", A=1, k0=1), "in.yaml")
    write_yaml(cobaya_input("flaky:P"))
    result = mpiexec(*command.split())
    assert result.returncode == status
    assert "[rank 1]" in result.stderr
    assert message in result.stderr
    assert not Path("b.npz").exists()


def test_a_launcher_that_gives_no_size_still_shares_the_work(write_yaml):
    command = [MPIEXEC, "-pmi-port", "-n", "2", sys.executable, "-m", "qg_likelihood"]
    command += ["calibrate", write_yaml(recipe()), "-o", "b.npz"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout.count("Wrote")) == (0, 1)


def test_tasks_that_mpi_does_not_join_get_a_warning(write_yaml, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    command = [sys.executable, "-m", "qg_likelihood", "calibrate", write_yaml(recipe())]
    result = subprocess.run([*command, "-o", "b.npz"], capture_output=True, text=True)
    assert result.returncode == 0
    assert "each does all the work" in result.stderr


def test_bad_input_is_reported_once(write_yaml):
    result = mpiexec("calibrate", write_yaml(recipe() | {"sed": 1}), "-o", "b.npz")
    assert (result.returncode, result.stderr.count("Did you mean 'seed'")) == (2, 1)


def test_ranks_with_different_commands_work_alone(write_yaml):
    inputs = {name: recipe() | {"seed": seed} for seed, name in enumerate("ab")}
    first, second = (
        ["calibrate", write_yaml(v, k), "-o", f"{k}.npz"] for k, v in inputs.items()
    )
    second = ["-n", "1", sys.executable, "-m", "qg_likelihood", *second]
    assert mpiexec(*first, ":", *second, ranks=1).returncode == 0
    for name, content in inputs.items():
        assert_allclose(qg.Bundle.load(f"{name}.npz").y_cov, qg.calibrate(content).y_cov)


@pytest.mark.parametrize("name", ["quasi_gaussian", "measured"])
def test_cobaya_runs_the_examples(write_yaml, name):
    main(["init", "."])
    info = yaml.safe_load(Path(f"yaml/{name}.yaml").read_text())
    info["sampler"]["mcmc"]["max_samples"] = 300
    assert mpiexec("run", write_yaml(info), module="cobaya").returncode == 0
    one, other = (np.loadtxt(f"chains/{name}.{rank}.txt") for rank in (1, 2))
    assert min(len(one), len(other)) > 100
    assert not np.array_equal(one[:100], other[:100])
