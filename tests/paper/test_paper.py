import json

import pytest
from matplotlib.image import imread

from qg_likelihood.cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        # The rivals of section 5 are far behind, so smaller samples do to fit them.
        patch.setattr("qg_likelihood.paper.comparisons.REALISATIONS", 2**15)
        patch.setattr("qg_likelihood.paper.comparisons._BOX_COX_SIZE", 2**13)
        assert main(["paper", "-o", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return json.loads((folder / "results.json").read_text())


def test_all_fourteen_figures(folder):
    for number in range(1, 15):
        assert imread(folder / f"figure_{number:02d}.png")[..., :3].std() > 0.03


def test_the_distances_of_section_3(results):
    """Each may differ from the paper's by what the histogram's noise adds to it."""
    for key, published in (
        ("delta_int", {"gaussian": 0.18, "qg_constant": 0.025, "qg_conditional": 0.011}),
        ("kl", {"gaussian": 0.04, "qg_constant": 0.001, "qg_conditional": 0.0002}),
    ):
        noise = results[key]["exact"] / 2
        for name, value in published.items():
            rounding = 0.5 if (key, name) == ("kl", "qg_constant") else 0.05
            ours = results[key][f"{name}_10_bins" if name == "qg_constant" else name]
            assert ours == pytest.approx(value, abs=noise + rounding * value)
    assert results["delta_int"]["qg_constant"] == pytest.approx(0.034, rel=0.1)  # converged


def test_y_is_ten_times_more_gaussian_and_box_cox_is_not(results):
    for measure in "mardia_skewness", "mardia_kurtosis":
        values = {name: row[measure] for name, row in results["box_cox"].items()}
        assert values["y"] < values["xi"] / 10
        assert min(values["per_lag"], values["joint"]) > 0.8 * values["xi"]


def test_the_appendices(results):
    assert results["field_against_spectrum"]["largest_difference"] < 1e-13
    assert results["field_against_spectrum"]["ks_p_value_over_lags"] > 0.003
    covariance = results["conditional_covariance_chi2"]
    for row in *covariance.values(), *results["conditional_mean_chi2"].values():
        assert row["closed_form"] < 2.5
    assert covariance["xi1_xi1_above_mean_xi0"]["order_10"] > 10


def test_the_quasi_gaussian_predicts_held_out_realisations_best(results):
    for n_lags, gain in ("8", 0.5), ("16", 2.2), ("31", 7.2):
        gains = {name: row["gain"] for name, row in results["held_out"][n_lags].items()}
        assert max(gains, key=gains.get) == "quasi_gaussian"
        assert gains["quasi_gaussian"] == pytest.approx(gain, abs=0.1, rel=0.1)


def test_only_picks_figures_and_keeps_earlier_results(tmp_path, results, capsys):
    for only in "9", "3,04":
        assert main(["paper", "-o", str(tmp_path), "--only", only]) == 0
    assert sorted(path.stem[-2:] for path in tmp_path.glob("*.png")) == ["03", "04", "09"]
    assert json.loads((tmp_path / "results.json").read_text())["kl"] == results["kl"]
    assert "0.025" in capsys.readouterr().out
