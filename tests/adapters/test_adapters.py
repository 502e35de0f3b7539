"""MontePython and CosmoSIS, through stand-ins for the little that we use of each."""

import configparser
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from cobaya.model import get_model

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.forms import FORMS

from reference import Block, StandInLikelihood, cobaya_input, flat

POINT = {"A": 1.3, "k0": 0.9}


def in_cobaya(point=POINT, spectrum="gaussian", **options):
    info = cobaya_input(spectrum, dict.fromkeys(point, flat(-9, 9)), **options)
    return get_model(info).loglikes(point)[0][0]


@pytest.fixture
def in_montepython(write_yaml, monkeypatch):
    """Returns a function that writes the likelihood, and one that loads and calls it."""
    folder = Path("tree/montepython/likelihoods/qg_xi")
    folder.parent.mkdir(parents=True)
    base = SimpleNamespace(Likelihood=StandInLikelihood)
    monkeypatch.setitem(sys.modules, "montepython.likelihood_class", base)

    def write(info, *flags):
        return main(["montepython", write_yaml(info), "tree", *flags])

    def loglkl(point):
        scaled = {k: {"current": 4 * v, "scale": 0.25} for k, v in point.items()}
        data = SimpleNamespace(mcmc_parameters=scaled, boundary_loglike=-1e30)
        like = runpy.run_path(folder / "__init__.py")["qg_xi"](
            folder / "qg_xi.data", data, None
        )
        return like.loglkl(None, data)

    return write, loglkl


@pytest.mark.parametrize("form", FORMS)
def test_montepython_agrees_with_cobaya(in_montepython, form):
    write, loglkl = in_montepython
    options = {"form": form, "data": "xi.txt", "n_lags": 12, "y_covariance": "constant"}
    assert write(cobaya_input(**options)) == 0
    assert loglkl(POINT) == pytest.approx(in_cobaya(**options), abs=1e-10)
    assert loglkl(POINT | {"A": -1}) == -1e30


def test_the_param_file(in_montepython):
    params = {"A": flat(0.5, 2.5) | {"ref": 1.0, "proposal": 0.3}, "k0": 0.9}
    assert in_montepython[0](cobaya_input(params=params)) == 0
    data = SimpleNamespace(parameters={}, cosmo_arguments={})
    runpy.run_path("tree/input/qg_xi.param", {"data": data})
    assert data.experiments == ["qg_xi"]
    assert data.parameters == {
        "A": [1.0, 0.5, 2.5, 0.3, 1, "nuisance"],
        "k0": [0.9, None, None, 0, 1, "nuisance"],
    }


def test_montepython_refuses_changed_data(in_montepython, measured):
    write, loglkl = in_montepython
    assert write(cobaya_input(data="xi.txt")) == 0
    np.savetxt("xi.txt", 1.01 * measured)
    with pytest.raises(qg.InputError, match="changed since"):
        loglkl(POINT)
    assert write(cobaya_input(data="xi.txt")) == 2
    assert write(cobaya_input(data="xi.txt"), "--force") == 0
    assert np.isfinite(loglkl(POINT))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"params": {"A": {"prior": {"dist": "norm", "loc": 1, "scale": 1}}, "k0": 1}},
            "Change A",
        ),
        ({"params": {"A": flat(1, 2), "k0": "lambda A: A"}}, "Change k0"),
        ({"prior": {"pull": "lambda A: -A"}}, "external priors"),
        ({"theory": {"reference.OwnTheory": None}}, "theory of its own"),
        (cobaya_input(data="a#b.txt"), "cannot read a path with #"),
    ],
)
def test_what_cannot_carry_over_is_refused(
    in_montepython, measured, capsys, change, message
):
    np.savetxt("a#b.txt", measured)
    assert in_montepython[0](cobaya_input() | change) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def in_cosmosis(root, workdir):
    module = runpy.run_path(root / "ini" / "qg_module.py")

    def run(options, values=None, **sections):
        config = module["setup"](Block.of(module_options=options, **sections))
        block = Block.of(**values or {"qg": POINT})
        assert module["execute"](block, config) == 0
        return block["likelihoods", f"{options.get('like_name', 'qg')}_like"]

    return run


@pytest.mark.parametrize("form", FORMS)
def test_cosmosis_agrees_with_cobaya(in_cosmosis, form):
    options = {"form": form, "data": "xi.txt", "n_lags": 12, "y_covariance": "constant"}
    assert in_cosmosis(options) == pytest.approx(in_cobaya(**options), abs=1e-10)
    assert in_cosmosis(options, {"qg": POINT | {"A": -1}}) == -np.inf


def test_the_example_ini_files(in_cosmosis):
    main(["init", "."])
    ini = configparser.ConfigParser()
    ini.read(["ini/measured.ini"])
    values = configparser.ConfigParser()
    values.read(ini["pipeline"]["values"])
    start = {name: float(line.split()[1]) for name, line in values["qg"].items()}
    options = dict(ini[ini["pipeline"]["modules"]])
    assert Path(options["file"]).is_file()
    expected = get_model("yaml/measured.yaml").loglikes({"A": 1.0, "k0": 1.0})[0][0]
    assert in_cosmosis(options, {"qg": start}) == pytest.approx(expected, abs=1e-10)


def test_cosmosis_options(in_cosmosis, model):
    lya = {"spectrum": "lya_pd13", "section": "forest", "like_name": "lya", "root": "."}
    value = in_cosmosis(
        lya, {"forest": {"A_F": 3}}, _cosmosis_default_section={"root": "."}
    )
    assert value == pytest.approx(in_cobaya({"A_F": 3}, "lya_pd13"), abs=1e-10)
    own = in_cosmosis({"xi_section": "mine"}, {"mine": {"xi": model.xi(**POINT)}})
    assert own == pytest.approx(in_cobaya(), abs=1e-10)
    with pytest.raises(qg.InputError, match="Did you mean 'n_lags'"):
        in_cosmosis({"nlags": 4})
    with pytest.raises(qg.InputError, match=r"parameter in \[qg\] 'k0' is missing"):
        in_cosmosis({}, {"qg": {"A": 1}})


def test_cosmosis_does_not_resume_after_the_data_changed(in_cosmosis, measured):
    def run(resume, **runtime):
        sections = {
            "output": {"filename": "chain.txt"},
            "runtime": {"resume": resume, **runtime},
        }
        return in_cosmosis({"data": "xi.txt"}, **sections)

    assert run(False) == run(True)
    np.savetxt("xi.txt", 1.01 * measured)
    run(False, sampler="test")
    with pytest.raises(qg.InputError, match="changed since"):
        run(True)
    assert run(False) == run(True)


@pytest.mark.parametrize("sampler", ["nautilus", "polychord", "multinest"])
def test_cosmosis_guards_the_samplers_that_resume_by_themselves(
    in_cosmosis, measured, sampler
):
    def run(resume, chain="chain.txt", used=f"maxlike {sampler}"):
        own = {"resume": resume}
        if sampler != "nautilus":
            own[f"{sampler}_outfile_root"] = "nested"
        sections = {
            "output": {"filename": chain},
            "runtime": {"sampler": used},
            sampler: own,
        }
        return in_cosmosis({"data": "xi.txt"}, **sections)

    assert run(True) == run(True)
    np.savetxt("xi.txt", 1.01 * measured)
    run(True, used="maxlike")  # replaces the chain, but not the sampler's own files
    for chain in "chain.txt", "chain" if sampler == "nautilus" else "other.txt":
        with pytest.raises(qg.InputError, match="changed since"):
            run(True, chain)
    assert run(False) == run(True)


@pytest.mark.parametrize("prior", [(-1.0, 0.5), (-2.0, -1.0)])
def test_a_prior_edge_of_minus_one_is_still_a_bound(in_montepython, prior):
    params = {"A": 1.0, "n": flat(*prior) | {"ref": -1.0}}
    assert in_montepython[0](cobaya_input("power_law", params)) == 0
    data = SimpleNamespace(parameters={}, cosmo_arguments={})
    runpy.run_path("tree/input/qg_xi.param", {"data": data})
    start, *edges = data.parameters["n"][:3]
    assert -1 not in edges
    assert edges == pytest.approx(prior, abs=1e-15)
    assert prior[0] <= edges[0] <= start <= edges[1] <= prior[1]


def test_data_written_in_the_input_carry_over(in_montepython, measured):
    write, loglkl = in_montepython
    assert write(cobaya_input(data=measured.tolist())) == 0
    assert loglkl(POINT) == pytest.approx(in_cobaya(data="xi.txt"), abs=1e-10)


@pytest.mark.parametrize("form", ["tilted", "saddlepoint", None])
@pytest.mark.usefixtures("shared_skies")
def test_a_binned_field_with_cuts_and_a_table(
    in_montepython, in_cosmosis, monkeypatch, form
):
    write, loglkl = in_montepython
    main(["init", "."])
    qg.calibrate("yaml/calibrate_wtheta.yaml").save("w.npz")
    options = {"bundle": "w.npz", "data": "data/simulated_wtheta.txt"}
    table = {"model": "table", "file": "data/wtheta_cl.txt", "pivot": 50}
    point, cuts = {"A": 1.2, "n": 0.1}, {"min": 2}
    expected = in_cobaya(point, table, cuts=cuts, form=form or "saddlepoint", **options)
    options |= {"form": form} if form else {}
    assert abs(expected - in_cobaya(point, table, **options)) > 1

    as_text = {
        "spectrum": yaml.safe_dump(table, default_flow_style=True),
        "cuts": "{min: 2}",
    }
    assert in_cosmosis(options | as_text, {"qg": point}) == pytest.approx(
        expected, abs=1e-8
    )
    options["data"] = [{"file": options["data"]}]
    params = dict.fromkeys(point, flat(-2, 2))
    Path("cuts.ini").write_text("angle_range_wtheta_1_1 = 1e-3 1e5")
    assert write(cobaya_input(table, params, cuts=[cuts, "cuts.ini"], **options)) == 0
    Path("elsewhere").mkdir()
    Path("elsewhere/tree").symlink_to("../tree")
    monkeypatch.chdir("elsewhere")
    assert loglkl(point) == pytest.approx(expected, abs=1e-8)


def test_a_spectrum_on_a_python_path(in_montepython, in_cosmosis, toy):
    write, loglkl = in_montepython
    Path("code").mkdir()
    Path("code/far_spectrum.py").write_text("P = lambda k, A: A / (1 + k)")
    info = cobaya_input("far_spectrum:P", {"A": flat(0, 1)})
    info["theory"]["qg_likelihood.XiTheory"]["python_path"] = "code"
    expected = qg.XiLikelihood()(mode_powers=0.5 / (1 + toy.field.wavenumbers))
    assert write(info) == 0
    assert str(Path("code").resolve()) in next(Path("tree").rglob("*.data")).read_text()
    assert loglkl({"A": 0.5}) == pytest.approx(expected)
    options = {"spectrum": "far_spectrum:P", "python_path": "code"}
    assert in_cosmosis(options, {"qg": {"A": 0.5}}) == pytest.approx(expected)


def test_a_parameter_that_another_theory_derives_is_refused(in_montepython, capsys):
    Path("deriving.py").write_text(
        "from cobaya.theory import Theory\n"
        "class Slope(Theory):\n"
        "    params = {'ns': 1.0, 'n_F': {'derived': True}}\n"
        "    def calculate(self, state, want_derived=True, **values):\n"
        "        state['derived'] = {'n_F': -2.0}\n"
    )
    info = cobaya_input("lya_pd13", {"A_F": flat(0, 1)})
    info["theory"]["deriving.Slope"] = {"python_path": "."}
    assert in_montepython[0](info) == 2
    assert "theory of its own" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change",
    [
        {"form": "gaussian"},
        {"y_covariance": "constant"},
        {"scale_by": "innovation"},
        {"n_lags": 5},
        {"spectrum": "exponential"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_cosmosis_does_not_resume_with_another_likelihood(in_cosmosis, change):
    def run(resume, **options):
        sections = {"output": {"filename": "chain.txt"}, "runtime": {"resume": resume}}
        return in_cosmosis(options, **sections)

    first = run(False)
    for _ in range(2):
        with pytest.raises(qg.InputError, match="changed since chain"):
            run(True, **change)
    defaults = {"form": "quasi_gaussian", "y_covariance": "conditional", "n_lags": 32}
    assert run(True, spectrum="gaussian", **defaults) == first


def test_a_cosmosis_chain_of_the_last_release_resumes_with_its_own_form(in_cosmosis):
    def run(**options):
        sections = {"output": {"filename": "chain.txt"}, "runtime": {"resume": True}}
        return in_cosmosis(options, **sections, pipeline={"current_module": "qg"})

    ini = ["START_OF_PARAMS_INI", "[qg]", "form = gaussian", "", "END_OF_PARAMS_INI"]
    Path("chain.txt").write_text("#a\tpost\n" + "".join(f"## {line}\n" for line in ini))
    Path("chain.txt.qg_like.hash").write_text(qg.XiLikelihood().content_hash)
    with pytest.raises(qg.InputError, match="form changed since"):
        run()
    assert run(form="gaussian") == run(form="gaussian")


def test_cosmosis_takes_numbers_as_data(in_cosmosis, measured):
    expected = pytest.approx(in_cobaya(data="xi.txt"), abs=1e-10)
    assert in_cosmosis({"data": measured}) == expected
    assert in_cosmosis({"data": str(measured.tolist())}) == expected
    short = pytest.approx(in_cobaya(data=[0.2, 0.1]), abs=1e-10)
    assert in_cosmosis({"data": "[2e-1, 1e-1]"}) == short
