"""Appendix A, and the moments of ξ at fixed ξ0 of appendix B (figures 13 and 14)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from qg_likelihood import methods
from qg_likelihood.methods.binning import central_edges
from qg_likelihood.paper.workbench import Workbench
from qg_likelihood.plots.style import BLUE, GREEN, PURPLE, RED

_ORDERS = {
    0: ("x", RED),
    1: ("o", BLUE),
    2: ("^", GREEN),
    3: ("^", PURPLE),
    5: ("^", PURPLE),
    10: ("s", "saddlebrown"),
}


def through_the_field(bench: Workbench) -> dict[str, Any]:
    """Appendix A: the two simulations agree one by one, and in distribution."""
    field, other = bench.appendix.field, bench.appendix.xi
    g = methods.simulate_field(field, bench.appendix.powers, len(other), rng=bench.rng("g"))
    xi = methods.estimate_xi(g, field.n_lags)
    powers = field.length * np.abs(np.fft.rfft(g, norm="forward")[:, 1:-1]) ** 2
    smallest_p = stats.ks_2samp(xi, other).pvalue.min()
    return {
        "field_against_spectrum": {
            "largest_difference": np.abs(
                (field.expected_xi(powers) - xi) / xi[:, :1]
            ).max(),
            "ks_p_value_over_lags": min(1.0, smallest_p * field.n_lags),  # Bonferroni
        }
    }


def conditional_mean(bench: Workbench) -> dict[str, Any]:
    """Figure 13."""
    panels = {(1,): (0, 1, 2, 3, 10), (2,): (0, 1, 10), (5,): (0, 1, 10)}
    return {"conditional_mean_chi2": _compare(bench, 13, panels)}


def conditional_covariance(bench: Workbench) -> dict[str, Any]:
    """Figure 14."""
    panels = dict.fromkeys([(1, 1), (3, 5), (8, 8)], (0, 1, 5, 10))
    return {"conditional_covariance_chi2": _compare(bench, 14, panels)}


def _compare(
    bench: Workbench, number: int, panels: dict[Any, Any]
) -> dict[str, dict[str, float]]:
    """Plot a mean for one lag, or a covariance for two. Return each χ² per bin."""
    xi, means = bench.appendix.xi, bench.appendix.mode_means
    edges = central_edges(xi[:, 0], 2e-3, 20)
    binned = methods.binned_moments(xi[:, 0], xi, edges)
    high_bins = binned.xi0 > means[0].sum()
    result = {}
    with bench.figure(number, 1, 3) as axes:
        for ax, (lags, orders) in zip(axes, panels.items(), strict=True):
            value = _element((binned.mean, binned.cov), lags)
            error = _element((binned.mean_error, binned.cov_error), lags)
            exact = _element(methods.conditional_moments(binned.xi0, means), lags)
            ax.errorbar(
                binned.xi0, value, error, fmt="k.", lw=1, label="simulation", zorder=3
            )
            ax.plot(binned.xi0, exact, color="0.5", lw=1, label="closed form")
            curves = {"closed_form": exact}
            for order in orders:
                series = _element(methods.series_moments(binned.xi0, means, order), lags)
                marker, colour = _ORDERS[order]
                ax.plot(
                    binned.xi0, series, marker, c=colour, mfc="none", label=f"order {order}"
                )
                curves[f"order_{order}"] = series
            symbols = ", ".join(rf"\xi_{lag}" for lag in lags)
            name = rf"$\langle{symbols}\rangle$" if len(lags) == 1 else f"cov$({symbols})$"
            low, high = (value - error).min(), (value + error).max()
            margin = 0.3 * (high - low)  # the series leaves any range that shows the rest
            ax.set(xlabel=r"$\xi_0$", ylabel=name, ylim=(low - margin, high + margin))
            row = "_".join(f"xi{lag}" for lag in lags)
            for key, bins in (row, np.s_[:]), (f"{row}_above_mean_xi0", high_bins):
                result[key] = {
                    method: float(np.mean(((curve - value) / error)[bins] ** 2))
                    for method, curve in curves.items()
                }
        handles, labels = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(handles, labels, loc="outside upper center", ncols=7)
    return result


def _element(moments: Sequence[np.ndarray], lags: tuple[int, ...]) -> np.ndarray:
    """From (means, covariances) for each bin, the element that these lags name."""
    return moments[len(lags) - 1].T[lags]
