"""``check``, ``coverage`` and ``mock`` on binned fields, whose forms are costly."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from cobaya.theory import Theory
from numpy.testing import assert_allclose
from scipy import stats
from survey_reference import LENSES, SOURCES, angular

import qg_likelihood as qg
from qg_likelihood.cli import main
from qg_likelihood.diagnostics import goodness_of_fit
from qg_likelihood.diagnostics.best_fit import best_fit
from qg_likelihood.diagnostics.coverage import LEVELS, measure_coverage
from qg_likelihood.diagnostics.emulator import interpolated_trials
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.trials import Trials
from qg_likelihood.fields.binned.scatter import Scatter
from qg_likelihood.methods import GridPosterior

from reference import assert_rate, cobaya_input, flat

K = np.arange(1.0, 13)
PRIOR = {"A": flat(0.3, 4), "n": flat(-2, 0)}


def power(field, A, n):
    return A * (field.wavenumbers / 6) ** n


class Spectrum(Theory):
    params = dict.fromkeys(PRIOR)

    def calculate(self, state, want_derived=True, **params):
        pass


class OnlyXi(Spectrum):
    def get_xi(self, field):
        return field.expected_xi(power(field, **self.current_state["params"]))


class OnlyPowers(Spectrum):
    def get_mode_powers(self, field):
        return power(field, **self.current_state["params"])


@pytest.fixture(scope="module")
def bands():
    """Five bins of 78 modes, which are few enough to skew ξ."""
    response = np.cos(np.outer(np.arange(5), K) / 4) * K
    field = {"kind": "kernel", "response": response, "k": K, "dof": K}
    table = np.column_stack([K, 6 / K])
    return qg.calibrate({"field": field, "spectrum": {"model": "table", "file": table}})


@pytest.fixture
def run_of(bands, write_yaml, monkeypatch):
    """Writes the input of a fit to the bands, whose data are a draw at amplitude `A`."""
    monkeypatch.setitem(sys.modules, "own_theories", sys.modules[__name__])
    monkeypatch.setattr(goodness_of_fit, "_SIMULATIONS", 300)
    bands.save("b.npz")

    def run_of(theory, A=1.2, params=PRIOR, **options):
        drawn = np.random.default_rng(1).chisquare(K) / K * power(bands.field, A, -1)
        np.savetxt("w.txt", bands.field.expected_xi(drawn))
        info = cobaya_input(params=params, bundle="b.npz", data="w.txt", **options)
        return write_yaml(info | {"theory": {f"own_theories.{theory.__name__}": None}})

    return run_of


def check(source):
    assert main(["check", source]) == 0
    return json.loads(Path("check/check.json").read_text())


def test_interpolated_trials_agree_with_the_form_or_give_way_to_it(run_of, rng):
    run = Run(run_of(OnlyPowers, params={"A": flat(0.5, 2), "n": flat(-1.5, -0.5)}))
    drawn, trials = Trials.draw(run, 6, rng), np.arange(6)

    def exact(trials, theories):
        return run.form.given(drawn.xi[trials])(theories.for_form(run.form))

    def interpolate(log_l, most_points=60):
        at_truth = log_l(trials, drawn.theories).diagonal()
        return interpolated_trials(run, log_l, drawn, at_truth, most_points, lambda: None)

    def rough(trials, theories):
        return exact(trials, theories) + np.sin(1e3 * theories.xi[:, 0])

    def with_a_hole(trials, theories):
        return np.where(theories.xi[:, 0] < 100, exact(trials, theories), -np.inf)

    points = run.from_unit_cube(rng.random((20, 2)))
    wanted = exact(trials, run.evaluate(points)[2])
    assert np.ptp(wanted) > 10
    assert np.std(interpolate(exact)(trials, points) - wanted) < 0.05
    assert interpolate(exact, most_points=8) is None
    assert interpolate(rough, most_points=30) is None
    assert interpolate(with_a_hole) is None


def test_coverage_evaluates_the_form_itself_when_it_cannot_interpolate(run_of):
    """With 16 points, too few to fit, the mean is that of the form on those points."""
    run, seen = Run(run_of(OnlyPowers)), []
    evaluate = run.evaluate
    run.evaluate = lambda points, **kw: seen.append(points) or evaluate(points, **kw)
    found = measure_coverage(run, ["saddlepoint"], trials=2, seed=1, max_points=16)
    points = seen[-1]
    drawn = Trials.draw(run, 2, np.random.default_rng(1).spawn(2)[0])
    for xi, mean in zip(drawn.xi, found["saddlepoint"].mean, strict=True):
        like = qg.XiLikelihood("b.npz", data=xi)
        weights = np.exp(like(mode_powers=power(like.field, *points.T[..., None])))
        assert_allclose(mean, weights @ points / weights.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("theory", "form"),
    [(OnlyPowers, "saddlepoint"), (OnlyXi, "saddlepoint"), (OnlyXi, "gaussian")],
)
def test_both_posteriors_against_a_grid(run_of, theory, form):
    found = check(run_of(theory, form=form))["gaussian"]
    assert found["settled"]
    assert found["compared_with"] == "saddlepoint"
    axes = {"A": np.linspace(0.3, 4, 28), "n": np.linspace(-2, 0, 12)}
    for name, prefix in ("saddlepoint", ""), ("gaussian", "gaussian_"):
        like = qg.XiLikelihood("b.npz", form=name, data="w.txt")
        powers = power(like.field, axes["A"][:, None, None], axes["n"][:, None])
        grid = GridPosterior(axes, like(mode_powers=powers))
        for p in axes:
            tolerance = 0.05 * grid.std[p]
            assert found[f"{prefix}mean"][p] == pytest.approx(grid.mean[p], abs=tolerance)
            assert found[f"{prefix}sd"][p] == pytest.approx(grid.std[p], abs=tolerance)
    assert found["adequate"] is False


def test_a_rejected_model_gets_no_verdict_on_the_gaussian(run_of, capsys):
    found = check(run_of(OnlyPowers, params={"A": flat(0.1, 4), "n": 3.0}))
    assert found["p_value"] < 0.01
    assert found["gaussian"]["adequate"] is None
    said = capsys.readouterr().out
    assert "mend the fit first" in said
    assert "the Gaussian is adequate" not in said
    assert "the Gaussian gives a different answer" not in said


@pytest.mark.usefixtures("no_figures")
def test_the_printed_command_moves_the_fiducial_to_the_best_fit(run_of, write_yaml, capsys):
    source = run_of(OnlyPowers, A=3.0, params={"A": flat(0.5, 9), "n": -1.0})
    found = check(source)
    assert found["recalibrate"]
    command = capsys.readouterr().out.split("qg-likelihood ")[1].splitlines()[0]
    words = shlex.split(command)
    assert main(words) == 0
    moved = qg.Bundle.load(words[-1])
    best = power(moved.field, found["best_fit"]["A"], -1)
    assert_allclose(moved.mode_powers, best, rtol=1e-5)
    Path(source).write_text(Path(source).read_text().replace("b.npz", words[-1]))
    assert not check(source)["recalibrate"]


@pytest.fixture(scope="module")
def cap():
    """White noise on a fifth of the sky, in pixels of 15 degrees."""
    pytest.importorskip("ducc0")
    mask = (np.arange(192) < 40).astype(float)
    field = {"kind": "angular", "mask": mask, "estimator": "map", "ell_max": 11}
    field |= {"unit": "deg", "edges": [10, 20, 35, 50]}
    spectrum = {"model": "table", "file": np.array([[1, 1.0], [4, 0.1], [11, 0.02]])}
    return qg.calibrate({"field": field, "spectrum": spectrum})


@pytest.mark.parametrize(
    ("name", "said"),
    [("cap", "Measured on Gaussian maps"), ("bands", "likelihood's own model")],
)
def test_mock_and_coverage_say_how_they_simulated(request, write_yaml, capsys, name, said):
    request.getfixturevalue(name).save("b.npz")
    assert main(["mock", "b.npz", "--seed", "1", "-o", "m.txt"]) == 0
    assert said in capsys.readouterr().out
    assert said in Path("m.txt").read_text()
    source = write_yaml(cobaya_input("table", {"A": flat(0.5, 2), "n": 0}, bundle="b.npz"))
    flags = ["--trials", "4", "--forms", "gaussian", "--max-points", "64"]
    assert main(["coverage", source, *flags]) == 0
    assert said in capsys.readouterr().out
    assert said in json.loads(Path("coverage/coverage.json").read_text())["simulated"]


def test_coverage_on_maps_fails_for_a_wrong_model(cap, workdir, monkeypatch):
    """Draws from the model itself would pass, however many modes it imagined."""
    cap.save("b.npz")
    info = cobaya_input("table", {"A": flat(0.3, 3), "n": 0}, bundle="b.npz")

    def held():
        found = measure_coverage(
            Run(info), ["saddlepoint"], trials=60, seed=1, max_points=256
        )
        return found["saddlepoint"].level < LEVELS["95"]

    assert_rate(held(), LEVELS["95"])
    at = Scatter.at  # the model now has a third of the maps' power in its scatter
    monkeypatch.setattr(Scatter, "at", lambda scatter, powers: at(scatter, powers / 3))
    assert held().mean() < 0.85


@pytest.mark.parametrize("correction", ["sellentin_heavens", "hartlap", "none"])
def test_p_values_are_uniform_with_few_mocks(monkeypatch, rng, correction):
    """Ten mocks for six bins, which makes χ² three times too high on average."""
    monkeypatch.setattr(goodness_of_fit, "_SIMULATIONS", 600)
    response, p_values = np.cos(np.outer(np.arange(6), K) / 4), []
    field = {"kind": "kernel", "response": response, "k": K, "dof": 0 * K + 300}
    info = cobaya_input(
        params={"A": flat(0.5, 1.5)}, form="saddlepoint", covariance_correction=correction
    )
    info["theory"] = {"qg_likelihood.XiTheory": {"spectrum": "table"}}
    for _ in range(40):
        xi = rng.chisquare(300, (11, len(K))) / 300 / K @ response.T
        job = {"field": field, "spectrum": {"file": np.c_[K, 1 / K]}}
        run = Run(info, bundle=qg.calibrate(job | {"covariance": {"mocks": xi[1:]}}))
        peak = best_fit(run, xi[0], rng)
        p_values.append(goodness_of_fit.check_fit(run, xi[0], peak, rng).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.003


def test_data_in_another_unit_do_not_fit(run_of, capsys):
    source = run_of(OnlyPowers, A=1e-12, params={"A": flat(0.3, 4), "n": -1})
    assert main(["check", source, "--strict"]) == 1
    assert (
        "does NOT describe the data.\nWARNING: the data are far smaller"
        in capsys.readouterr().out
    )


@pytest.mark.usefixtures("rough_scatter")
def test_the_figure_has_a_named_panel_for_each_statistic_and_pair(write_yaml, monkeypatch):
    figures = []
    monkeypatch.setattr(
        "qg_likelihood.plots.style.save", lambda fig, _: figures.append(fig)
    )
    monkeypatch.setattr(goodness_of_fit, "_SIMULATIONS", 400)
    bundle = qg.calibrate(angular(SOURCES | {"name": "far"}, LENSES | {"name": "near"}))
    bundle.save("b.npz")
    np.savetxt("w.txt", bundle.xi_mean)
    info = cobaya_input(params={"A": 1}, bundle="b.npz", data="w.txt")
    check(write_yaml(info | {"theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}}}))
    names = [
        (r"\xi_+", "far", "far"),
        (r"\xi_-", "far", "far"),
        (r"\gamma_t", "far", "near"),
        ("w(", "near", "near"),
    ]
    for ax, (symbol, a, b) in zip(figures[0].axes, names, strict=True):
        assert symbol in ax.get_ylabel()
        assert ax.get_title() == rf"{a} $\times$ {b}"
        model, data = ax.lines[:2]
        assert_allclose(data.get_xdata(), np.unique(bundle.field.separations))
        assert_allclose(data.get_ydata(), model.get_ydata()[::2])


def test_what_the_bins_lose(write_yaml, monkeypatch, capsys):
    """Without noise, each of N pixels measures the amplitude: at best to A √(2 / N)."""
    pytest.importorskip("ducc0")
    monkeypatch.setattr(goodness_of_fit, "_SIMULATIONS", 300)
    np.save("mask.npy", np.arange(192) < 120)
    ell, mask = np.arange(1.0, 25), {"file": "mask.npy", "ordering": "ring"}
    field = {
        "kind": "angular",
        "mask": mask,
        "estimator": "map",
        "remove": "none",
        "unit": "deg",
    }
    job = {
        "field": field | {"edges": [10, 30, 60, 100]},
        "spectrum": {"file": np.c_[ell, ell**-2]},
    }
    (bundle := qg.calibrate(job)).save("b.npz")
    np.savetxt("w.txt", bundle.xi_mean)
    info = cobaya_input(
        params={"A": flat(0.1, 30)}, bundle="b.npz", data="w.txt", form="gaussian"
    )
    report = check(
        write_yaml(info | {"theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}}})
    )
    signal = bundle.xi_mean @ np.linalg.solve(bundle.xi_cov, bundle.xi_mean)
    assert report["bins_lose"]["sd"]["A"] == pytest.approx(signal**-0.5, rel=0.01)
    best = (
        bundle.field.best_information(bundle.mode_powers, bundle.mode_powers[None]) ** -0.5
    )
    assert report["bins_lose"]["best_sd"]["A"] == pytest.approx(best.item(), rel=0.01)
    assert np.sqrt(2 / 120) <= best < signal**-0.5
    assert "Finer bins" in capsys.readouterr().out
