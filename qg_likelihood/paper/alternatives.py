"""Section 5: the copula (figure 12), Box-Cox, and all methods on held-out realisations."""

from typing import Any

import numpy as np

from qg_likelihood import methods
from qg_likelihood.methods.normal import Normal
from qg_likelihood.paper.contours import Histogram2D
from qg_likelihood.paper.workbench import REALISATIONS, Workbench

_BOX_COX_SIZE = 2**15  # enough for two parameters a lag, and the fit is iterative


def copula(bench: Workbench) -> dict[str, Any]:
    """Figure 12, with the Δ_int of each method for the same pairs of lags."""
    result = {}
    with bench.figure(12, 1, 2) as axes:
        for ax, (i, j) in zip(axes, ((1, 2), (3, 6)), strict=True):
            xi = bench.main.xi[:, [i, j]]
            histogram = Histogram2D(xi, (rf"$\xi_{i}$", rf"$\xi_{j}$"))
            model = methods.GaussianCopula(xi, bench.main.mode_means[[i, j]])
            quasi_gaussian = bench.quasi_gaussian(j + 1, "conditional")
            cells = {
                "gaussian": histogram.integrate(Normal.fit(xi).logpdf),
                "copula": histogram.integrate(model.logpdf),
                "qg_conditional": quasi_gaussian.marginal([i, j], histogram.edges),
            }
            histogram.compare(ax, cells["copula"], "Gaussian copula")
            result[f"xi{i}_xi{j}"] = {
                name: methods.integrated_difference(histogram.cells, q)
                for name, q in cells.items()
            }
    return {"delta_int_2d": result}


def box_cox(bench: Workbench) -> dict[str, Any]:
    """Section 5.2: the moments that are left after each transformation."""
    xi = bench.main.xi[:_BOX_COX_SIZE, :15]
    samples = {
        "xi": xi,
        "per_lag": methods.BoxCox(xi).transform(xi),
        "joint": methods.BoxCox(xi, joint=True).transform(xi),
        "y": bench.main.y[:_BOX_COX_SIZE],
    }
    keys = "mean_abs_skewness", "mean_abs_kurtosis", "mardia_skewness", "mardia_kurtosis"
    result = {}
    for name, sample in samples.items():
        univariate = [
            np.abs(f(sample)).mean() for f in (methods.skewness, methods.kurtosis)
        ]
        result[name] = dict(zip(keys, [*univariate, *methods.mardia(sample)], strict=True))
    return {"box_cox": result}


def held_out(bench: Workbench) -> dict[str, Any]:
    """The mean log-density of toy realisations that no method was fitted to."""
    training = bench.simulate(64, 1.0, REALISATIONS)
    test = bench.simulate(64, 1.0, 50_000, "random").xi
    result = {}
    for n in 8, 16, 31:
        xi, means = training.xi[:, :n], training.mode_means[:n]
        models: dict[str, Any] = {
            "gaussian": Normal.fit(xi),
            "copula": methods.GaussianCopula(xi, means),
            "copula_scores": methods.GaussianCopula(xi, means, correlation="scores"),
            "box_cox_per_lag": methods.BoxCox(xi[:_BOX_COX_SIZE]),
            "box_cox_joint": methods.BoxCox(xi[:_BOX_COX_SIZE], joint=True),
            "quasi_gaussian": methods.QuasiGaussian.from_bundle("toy", n_lags=n),
        }
        values = {name: model.logpdf(test[:, :n]) for name, model in models.items()}
        result[str(n)] = {name: _score(v, values["gaussian"]) for name, v in values.items()}
    return {"held_out": result}


def _score(log_density: np.ndarray, gaussian: np.ndarray) -> dict[str, Any]:
    """The mean and the gain over the Gaussian, and how many realisations they omit.

    Box-Cox gives no density to a realisation beyond its shift, which would make it -inf.
    """
    possible = log_density > -np.inf
    gain = (log_density - gaussian)[possible]
    return {
        "mean": log_density[possible].mean(),
        "gain": gain.mean(),
        "gain_error": gain.std() / np.sqrt(len(gain)),
        "zero_density": np.sum(~possible),
    }
