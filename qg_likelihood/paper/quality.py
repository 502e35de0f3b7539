"""Section 3: how good the approximation is (figures 7 to 9)."""

from typing import Any

import numpy as np
from scipy import stats

from qg_likelihood import methods
from qg_likelihood._support.arrays import Array
from qg_likelihood.methods.binning import bin_centres
from qg_likelihood.paper.workbench import Workbench
from qg_likelihood.plots.style import BLUE, GREEN, RED
from qg_likelihood.transform import masked_y

_MARKERS: dict[str, dict[str, Any]] = {
    "xi": {"marker": "o", "color": "black", "label": r"$\xi$"},
    "y": {"marker": "^", "color": RED, "label": "$y$"},
    "y_of_gaussian_xi": {"marker": "v", "color": GREEN, "label": r"$y$ of Gaussian $\xi$"},
    "gaussian": {"marker": "s", "color": BLUE, "label": "Gaussian sample"},
}


def univariate_moments(bench: Workbench) -> dict[str, Any]:
    """Figure 7."""
    y = bench.main.y
    gaussian = bench.rng("univariate").normal(y.mean(axis=0), y.std(axis=0), y.shape)
    samples = {"xi": bench.main.xi, "y": y, "gaussian": gaussian}
    result = {
        moment.__name__: {name: moment(sample) for name, sample in samples.items()}
        for moment in (methods.skewness, methods.kurtosis)
    }
    with bench.figure(7, 1, 2) as axes:
        for ax, (moment, curves) in zip(axes, result.items(), strict=True):
            for name, values in curves.items():
                ax.plot(
                    np.arange(16)[-len(values) :], values, ls="", ms=5, **_MARKERS[name]
                )
            ax.set(xlabel="lag $n$", ylabel=moment, xticks=range(0, 16, 3))
        axes[0].legend()
    return result


def multivariate_moments(bench: Workbench) -> dict[str, Any]:
    """Figure 8, with the paper's 5000 realisations."""
    size, rng, xi = 5000, bench.rng("multivariate"), bench.main.xi[:, :15]
    gaussian_xi = rng.multivariate_normal(xi.mean(axis=0), np.cov(xi.T), 20 * size)
    y_of_gaussian, inside = masked_y(gaussian_xi)
    samples = {
        "xi": xi[:size],
        "y": bench.main.y[:size],
        "y_of_gaussian_xi": y_of_gaussian[inside][:size],  # the paper's own selection
        "gaussian": gaussian_xi[:size],
    }
    curves = {
        name: np.array([methods.mardia(s[:, : n + 1]) for n in range(s.shape[1])]).T
        for name, s in samples.items()
    }
    with bench.figure(8, 1, 2) as axes:
        for i, (ax, moment) in enumerate(zip(axes, ("skewness", "kurtosis"), strict=True)):
            for name, values in curves.items():
                ax.plot(1 + np.arange(len(values[i])), values[i], ls="", **_MARKERS[name])
            ax.set(
                xlabel="dimensions $n$", ylabel=f"Mardia's {moment}", xticks=range(1, 16, 2)
            )
        axes[0].legend()
    keys = "skewness", "kurtosis"
    return {
        "mardia": {k: dict(zip(keys, v, strict=True)) for k, v in curves.items()},
        "mardia_all_realisations": {
            name: dict(zip(keys, methods.mardia(sample), strict=True))
            for name, sample in (("xi", xi), ("y", bench.main.y))
        },
        "gaussian_xi_inside_bounds": inside.mean(),
    }


def xi1(bench: Workbench) -> dict[str, Any]:
    """Figure 9, and the distances of section 3.2."""
    xi = bench.main.xi
    counts, edges = np.histogram(xi[:, 1], 100)
    truth = counts / len(xi)
    models = {
        "gaussian": np.diff(stats.norm.cdf(edges, xi[:, 1].mean(), xi[:, 1].std())),
        "qg_constant": bench.quasi_gaussian(2, "constant").marginal([1], [edges]),
        "qg_conditional": bench.quasi_gaussian(2, "conditional").marginal([1], [edges]),
        "qg_constant_10_bins": _ten_bin_sum(bench, edges),
        "exact": np.diff(methods.cdf_xi(edges, bench.main.mode_means[1])),
    }
    centres = bin_centres(edges)
    with bench.figure(9) as ax:
        for shares, style, colour, label in (
            (truth, "-", "black", "simulation"),
            (models["gaussian"], "-.", BLUE, "Gaussian"),
            (models["qg_constant"], ":", GREEN, "quasi-Gaussian, constant $C_y$"),
            (models["qg_conditional"], "--", RED, r"quasi-Gaussian, $C_y(\xi_0)$"),
        ):
            ax.plot(centres, shares / np.diff(edges), style, color=colour, label=label)
        ax.set(xlabel=r"$\xi_1$", ylabel=r"$p(\xi_1)$")
        ax.legend()
    return {
        "delta_int": {
            k: methods.integrated_difference(truth, q) for k, q in models.items()
        },
        "kl": {k: methods.kl_divergence(truth, q) for k, q in models.items()},
    }


def _ten_bin_sum(bench: Workbench, edges: Array) -> Array:
    """The chance of each bin of ξ1 for a constant C_y, summed over ten bins in ξ0.

    The paper integrates this way. The sum has not converged, and its error happens to
    offset part of the error of a constant C_y.
    """
    xi0, y1 = bench.main.xi[:, 0], bench.main.y[:, 0]
    mean, xi0_edges, _ = stats.binned_statistic(xi0, y1, "mean", bins=10)
    mean = np.nan_to_num(mean, nan=y1.mean())  # far in the tail, a bin may be empty
    centres = bin_centres(xi0_edges)
    weights = np.exp(methods.logpdf_xi(centres, bench.main.mode_means[0]))
    y_edges = np.arctanh((edges / centres[:, None]).clip(-1 + 1e-15, 1 - 1e-15))
    chances = np.diff(stats.norm.cdf(y_edges, mean[:, None], y1.std()))
    return weights @ chances / weights.sum()
