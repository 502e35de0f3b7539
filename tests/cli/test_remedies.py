"""Each remedy is taken from its message, and followed in the command that printed it."""

import ast
import re
import shlex
from pathlib import Path

import healpy
import numpy as np
import pytest
import yaml
from cobaya.yaml import yaml_load
from numpy.testing import assert_allclose

import qg_likelihood as qg
from qg_likelihood._support.options import format_yaml
from qg_likelihood._support.text import shell
from qg_likelihood.cli import main
from qg_likelihood.cli.parser import COMMANDS, build_parser

from reference import cobaya_input

ELL = np.arange(2.0, 12)
MEASURE = "measure map.fits --edges 20 40 60 -o w.txt --write-input in.yaml --spectrum"
FIELD = {"kind": "angular", "area": 3e4, "unit": "deg", "edges": [20, 40, 60]}
TABLES = {
    "scaled": ("l l*Cl", [ELL, 1 / ELL]),
    "wide": ("", [ELL, 1 / ELL, ELL]),
}


@pytest.fixture
def refusal(workdir, capsys):
    def run(command):
        assert main(shlex.split(command)) == 2
        return capsys.readouterr().err

    return run


def block_in(message, file):
    return re.findall(r"\{file: FILE.*?\}", message)[-1].replace("FILE", file)


@pytest.mark.parametrize("name", TABLES)
def test_a_tables_block_works_wherever_a_table_is_read(refusal, write_yaml, rng, name):
    Path("tables").mkdir()
    np.savetxt(
        file := "tables/cl.txt", np.transpose(TABLES[name][1]), header=TABLES[name][0]
    )
    healpy.write_map("map.fits", rng.normal(size=192), dtype=float)
    block = block_in(refusal(f"{MEASURE} {file}"), file)
    assert main([*MEASURE.split(), block]) == 0

    def calibrate(spectrum):
        return f"calibrate {write_yaml({'field': FIELD, 'spectrum': spectrum})} -o b.npz"

    block = block_in(refusal(calibrate({"file": file})), file)
    assert main(calibrate(yaml.safe_load(block)).split()) == 0
    np.savetxt("w.txt", qg.Bundle.load("b.npz").xi_mean)

    def check(spectrum):
        info = cobaya_input(bundle="b.npz", data="w.txt", params={"A": 1.0})
        theory = {"qg_likelihood.XiTheory": {"spectrum": spectrum}}
        return f"check {write_yaml(info | {'theory': theory})}"

    block = block_in(refusal(check({"file": file})), file)
    assert main(check(yaml.safe_load(block)).split()) == 0
    assert yaml.safe_load(Path("check/check.json").read_text())["chi2"] < 0.01


def test_the_unit_that_a_warning_names(workdir, caplog):
    np.savetxt("cl.txt", np.c_[ELL, 1e3 / ELL**2])
    job = {"field": FIELD, "spectrum": {"file": "cl.txt"}}
    in_kelvin = 1e-12 * (bundle := qg.calibrate(job)).xi_mean
    qg.XiLikelihood(bundle, data=in_kelvin, form="gaussian")
    job["spectrum"] = yaml.safe_load(block_in(caplog.text, "cl.txt"))
    with pytest.raises(qg.InputError, match="Begin it with") as caught:
        qg.calibrate(job)
    line = re.search("`(#.*?)`", str(caught.value))[1]
    Path("cl.txt").write_text(f"{line}\n{Path('cl.txt').read_text()}")
    assert_allclose(qg.calibrate(job).xi_mean, in_kelvin)


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("mock toy -o xi.txt", r"with (--force)"),
        ("init .", r"pass (--force)"),
        ("calibrate --mocks few.txt -o b.npz", r"pass (--n-lags \d+)"),
        ("measure marks.txt --n-lags 4 -o w.txt", r"pass (--missing\S+)\."),
        ("measure marks.txt --n-lags 4 -o w.txt", r"add (--missing none)"),
        ("measure counted.txt --n-lags 4 -o w.txt", r"pass (--skip-line \d+)"),
        ("measure counted.txt --n-lags 4 -o w.txt", r"pass (--skip-line none)"),
        ("measure word.txt --n-lags 4 -o w.txt", r"pass (--missing\S+)\."),
        ("measure word.txt --n-lags 4 -o w.txt", r"pass (--skip-line \d+)"),
    ],
)
def test_adding_the_flag_that_is_advised(refusal, model, rng, command, remedy):
    Path("yaml").mkdir()
    Path("yaml/measured.yaml").write_text("edited")
    np.savetxt("few.txt", [model.simulate(seed, A=1, k0=1) for seed in range(80)])
    values = [f"{value:.3f}" for value in rng.normal(size=60)]
    Path("marks.txt").write_text("\n".join([*values, "-999", *values]))
    Path("counted.txt").write_text("\n".join(["60", *values]))
    Path("word.txt").write_text("\n".join([*values, "bad", *values]))
    flags = re.search(remedy, refusal(command))[1]
    assert main(shlex.split(f"{command} {flags}")) == 0


def test_a_bundle_that_is_cut_short(refusal, toy, write_yaml):
    toy.save("whole.npz")
    Path("b.npz").write_bytes(Path("whole.npz").read_bytes()[:5000])
    message = refusal(f"calibrate b.npz --at {write_yaml(cobaya_input())} -o new.npz")
    assert "is not a bundle, or is damaged" in message


def test_every_flag_in_a_message_exists(capsys):
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flag = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]+")
    known = set(flag.findall(capsys.readouterr().out))
    known |= {
        "--version",
        "--mpi",
        "--allow-changes",
        "--resume",
        "--test",
    }  # and srun's and Cobaya's
    for path in Path(qg.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        texts = [n.value for n in nodes if isinstance(getattr(n, "value", None), str)]
        assert set(flag.findall(" ".join(texts))) <= known, path


@pytest.mark.parametrize(
    "command",
    [
        "mock toy -o a.txt --output b.txt",
        "mock toy -o a.txt --params A=1 --params k0=1 A=2",
        "check run.yaml --seed 0 --seed 1",
        "calibrate in.yaml -o b.npz --range A=1:2 A=1:3",
        "coverage run.yaml --forms gaussian --forms tilted",
        "measure x.txt -o a.txt --n-lags 4 --n-lags 5",
    ],
)
def test_a_flag_given_twice_is_refused(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(command.split())
    assert "is given twice" in capsys.readouterr().err


def test_a_flag_may_be_repeated_where_nothing_is_lost():
    words = ["mock", "toy", "-o", "a", "-o", "a", "--params", "A=1", "--params", "k0=2"]
    assert build_parser().parse_args(words).params == [("A", 1), ("k0", 2)]


def test_names_stay_text():
    content = {"names": ["1e3", "1.e3", "-1E-2", "010", "null", "a: b"], "number": 1e-30}
    assert yaml_load(format_yaml(content).decode()) == content
    assert shell("cobaya-run", "-r", Path("./-r.yaml")) == "cobaya-run -r ./-r.yaml"
