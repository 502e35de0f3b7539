"""Whether the p-value of ``qg-likelihood check`` is uniform on simulated data."""

import logging
import tempfile
from pathlib import Path

import numpy as np
from cobaya.theory import Theory
from scipy import stats

import qg_likelihood as qg
from qg_likelihood._support.text import format_table
from qg_likelihood.diagnostics.best_fit import best_fit
from qg_likelihood.diagnostics.goodness_of_fit import check_fit
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.trials import Trials

from setups import GaussianLine, Setup, command_line, sized, toy

TRIALS = sized(400, 2)
CASES = (
    (toy(), "quasi_gaussian"),
    (toy(8), "quasi_gaussian"),
    (toy(16), "saddlepoint"),
    (toy(16), "gaussian"),
    (Setup(128, 16, "power_law", "n", -1.0, (-1.5, -0.5)), "quasi_gaussian"),
)


#: A covariance from so many mocks, for so many bins: CFHTLenS has about this ratio.
MOCKS, BINS = 100, sized(40, 6)
CORRECTIONS = ("sellentin_heavens", "hartlap", "none")


def p_value(run: Run, xi: np.ndarray, rng: np.random.Generator) -> float:
    return check_fit(run, xi, best_fit(run, xi, rng), rng).p_value


def summary(name: str, p: list[float]) -> list[str]:
    shares = (f"{np.mean(np.less(p, level)):.1%}" for level in (0.01, 0.05, 0.5))
    return [name, *shares, f"{stats.kstest(p, 'uniform').pvalue:.2g}"]


def few_mocks_of_bins(correction: str, rng: np.random.Generator) -> float:
    """Each trial has its own mocks, and so its own bundle. The modes are drawn here."""
    k = np.arange(1.0, 3 * BINS + 1)
    response = np.cos(np.outer(np.arange(BINS), k) * np.pi / len(k))
    xi = rng.chisquare(200, (MOCKS + 1, len(k))) / 200 / np.sqrt(k) @ response.T
    job = {
        "field": {"kind": "kernel", "response": response, "k": k, "dof": 0 * k + 200},
        "spectrum": {"file": np.column_stack([k, k**-0.5])},
        "covariance": {"mocks": xi[1:]},
    }
    info = {
        "theory": {"qg_likelihood.XiTheory": {"spectrum": "table"}},
        "likelihood": {
            "qg_likelihood.QGLikelihood": {
                "form": "saddlepoint",
                "covariance_correction": correction,
            }
        },
        "params": {"A": {"prior": {"min": 0.5, "max": 1.5}}},
    }
    return p_value(Run(info, bundle=qg.calibrate(job)), xi[0], rng)


def few_mocks_of_lags(correction: str, rng: np.random.Generator) -> float:
    """The same for the toy's 16 lags, with a theory that cannot simulate."""
    xi = GaussianLine.draw(GaussianLine.model.mode_powers(A=1.0, k0=1.0), MOCKS + 1, rng)
    options = {"covariance_correction": correction}
    info = {
        "theory": {"mean": MeanOnly},
        "likelihood": {"qg_likelihood.QGLikelihood": options},
        "params": {"A": {"prior": {"min": 0.3, "max": 3.0}}, "k0": 1.0},
    }
    return p_value(Run(info, bundle=qg.calibrate_mocks(xi[1:])), xi[0], rng)


class MeanOnly(Theory):
    def get_requirements(self):
        return {"A": None, "k0": None}

    def get_xi(self, field):
        return GaussianLine.model.xi(**self.current_state["params"])


def row(setup: Setup, form: str, folder: Path) -> list[str]:
    run, rng = Run(setup.cobaya_input(folder, form=form)), np.random.default_rng(0)
    p = [p_value(run, xi, rng) for xi in Trials.draw(run, TRIALS, rng).xi]
    return summary(f"{setup}, {form}", p)


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row(setup, form, Path(scratch)) for setup, form in CASES]
    logging.getLogger("qg_likelihood").setLevel(logging.ERROR)  # few mocks get warnings
    for seed, correction in enumerate(CORRECTIONS):
        for name, trial in (
            (f"{BINS} bins", few_mocks_of_bins),
            ("16 lags", few_mocks_of_lags),
        ):
            rng = np.random.default_rng(seed)
            p = [trial(correction, rng) for _ in range(TRIALS)]
            rows.append(summary(f"{name}, {MOCKS} mocks, {correction}", p))
    print(format_table([f"{TRIALS} trials", "p < 0.01", "p < 0.05", "p < 0.5", "KS"], rows))
