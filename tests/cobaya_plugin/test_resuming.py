"""A chain never grows on other data, whatever became of Cobaya's own record."""

import runpy
import shutil
import sys
from pathlib import Path

import cobaya
import numpy as np
import pytest
import yaml
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.output import get_output
from cobaya.sampler import get_sampler

from qg_likelihood.cobaya_plugin import resuming

from reference import cobaya_input


def run(samples=10, output="c/run", **flags):
    sampler = {"mcmc": {"max_samples": samples, "seed": 0, "measure_speeds": False}}
    cobaya.run(
        cobaya_input(data="xi.txt") | {"sampler": sampler, "output": output}, **flags
    )


def scale_data(factor):
    np.savetxt("xi.txt", np.loadtxt("xi.txt") * factor)


def refused():
    return pytest.raises(LoggedError, match=r"The data \(xi.txt\) changed since")


@pytest.mark.parametrize("output", ["c/run", "c/"])
def test_a_test_run_does_not_lift_the_guard(workdir, output):
    run(output=output)
    chain = next(Path("c").glob("*1.txt"))
    before = chain.read_bytes()
    scale_data(2)
    for flags in {"test": True}, {}, {}:
        with refused():
            run(20, output, resume=True, **flags)
    assert chain.read_bytes() == before
    scale_data(0.5)
    run(20, output, resume=True)
    assert len(np.loadtxt(chain)) == 20


def test_a_chain_of_the_last_release_is_guarded(root, tmp_path, monkeypatch):
    shutil.copytree(root / "tests" / "released", tmp_path, dirs_exist_ok=True)
    shutil.copy(root / "tests" / "bundles" / "format_2_sightlines.npz", tmp_path / "b.npz")
    monkeypatch.chdir(tmp_path)
    with Path("chain.updated.yaml").open("a") as file:
        file.write("test: true\n")  # as `cobaya-run -r --test` leaves it
    scale_data([1, 2])
    for _ in range(2):
        with refused():
            cobaya.run("run.yaml", resume=True)


def test_allow_changes_passes_with_a_warning(workdir, caplog):
    run()
    scale_data(1.001)
    run(resume=True, allow_changes=True, test=True)
    with refused():
        run(20, resume=True)
    caplog.clear()
    run(20, resume=True, allow_changes=True)
    assert "mix two posteriors" in caplog.text
    run(30, resume=True)
    assert len(np.loadtxt("c/run.1.txt")) == 30


@pytest.mark.filterwarnings("ignore:'cobaya.run' found in sys.modules")
def test_allow_changes_works_from_python_m(workdir, monkeypatch):
    run()
    scale_data(1.001)
    info = yaml.safe_load(Path("c/run.input.yaml").read_text()) | {"output": "c/run"}
    info["sampler"]["mcmc"]["max_samples"] = 20
    Path("run.yaml").write_text(yaml.safe_dump(info))
    monkeypatch.setattr(sys, "argv", ["run", "run.yaml", "-r", "--allow-changes"])
    runpy.run_module("cobaya.run", run_name="__main__")
    assert len(np.loadtxt("c/run.1.txt")) == 20


@pytest.mark.parametrize(
    ("spectrum", "file", "text"),
    [
        ({"model": "table", "file": "p.txt"}, "p.txt", "0.01 {0}\n1 1\n9 0.001\n"),
        ("edited:P", "edited.py", "P = lambda k, A: {0} * A * 0.1**k\n"),
    ],
)
def test_what_the_theory_read_may_not_change(workdir, spectrum, file, text):
    def run(samples, value, **flags):
        Path(file).write_text(text.format(value))
        params = {"A": {"prior": [0.1, 5], "ref": 1}}
        info = cobaya_input(spectrum, params, data="xi.txt") | {"output": "c/run"}
        sampler = {"mcmc": {"max_samples": samples, "seed": 0, "measure_speeds": False}}
        cobaya.run(info | {"sampler": sampler}, **flags)

    run(10, 2)
    with pytest.raises(LoggedError, match=r"The spectrum .* changed since"):
        run(20, 3, resume=True)
    run(20, 2, resume=True)
    assert len(np.loadtxt("c/run.1.txt")) == 20


def test_a_minimisation_leaves_the_chains_record_alone(workdir):
    run()
    scale_data(2)
    run(minimize=True, force=True, test=True)
    with refused():
        run(20, resume=True)


def test_force_starts_afresh_even_from_the_updated_input(workdir):
    run()
    scale_data(2)
    shutil.copy("c/run.updated.yaml", "again.yaml")
    cobaya.run("again.yaml", output="c/run", force=True)
    run(20, resume=True)
    assert len(np.loadtxt("c/run.1.txt")) == 20


def test_a_chain_with_no_record_says_so(workdir, caplog):
    run()
    next(Path("c").glob("*.hash")).unlink()
    updated = Path("c/run.updated.yaml")
    updated.write_text(updated.read_text().replace("+bundle", "+"))
    run(20, resume=True)
    assert "a change of data cannot be seen" in caplog.text


def run_by_hand(samples, resume):
    model = get_model(cobaya_input(data="xi.txt"))
    sampler = {"mcmc": {"max_samples": samples, "seed": 0, "measure_speeds": False}}
    with get_output(prefix="c/run", resume=resume) as output:
        get_sampler(sampler, model, output).run()


def test_a_sampler_that_was_set_up_by_hand_is_guarded(workdir, caplog):
    run_by_hand(10, resume=False)
    scale_data(2)
    with refused():
        run_by_hand(20, resume=True)
    assert len(np.loadtxt("c/run.1.txt")) == 10
    scale_data(0.5)
    run_by_hand(20, resume=True)
    assert len(np.loadtxt("c/run.1.txt")) == 20
    assert "will not be noticed" not in caplog.text


def test_the_guard_says_when_it_cannot_find_the_chain(workdir, caplog, monkeypatch):
    get_model(cobaya_input(data="xi.txt"))
    run(output=None)
    run()
    assert "will not be noticed" not in caplog.text
    monkeypatch.setattr(resuming, "callers", list)  # a Cobaya that is built otherwise
    run(20, resume=True)
    assert caplog.text.count("will not be noticed") == 1
