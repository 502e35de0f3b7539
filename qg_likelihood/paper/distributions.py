"""Section 2: the bounds, and the distributions of ξ, r and y (figures 1 to 6)."""

from typing import Any

import numpy as np

from qg_likelihood import methods
from qg_likelihood._support.arrays import Array
from qg_likelihood.methods.binning import bin_centres, central_edges
from qg_likelihood.methods.normal import Normal
from qg_likelihood.paper.contours import Histogram2D
from qg_likelihood.paper.workbench import REALISATIONS, Workbench
from qg_likelihood.plots.style import BLUE, GREEN, RED
from qg_likelihood.transform import log_jacobian_of_y, masked_y, r_bounds


def bounds(bench: Workbench) -> dict[str, Any]:
    """Figure 1. The paper gives neither r_1, r_2 nor how its spectra were drawn."""
    r1, r2, window = 0.4, -0.2, 0.02
    field, rng = methods.periodic_field(16, 100.0, 5), bench.rng("bounds")
    xi = field.simulate(rng.exponential(size=(REALISATIONS, len(field.wavenumbers))), rng)
    r = xi / xi[:, :1]
    chosen = r[(np.abs(r[:, 1:3] - [r1, r2]) < window).all(axis=1)]
    r3_lower, r3_upper = (bound[-1] for bound in r_bounds([1, r1, r2, 0]))
    r3 = np.linspace(r3_lower, r3_upper, 202)[1:-1]
    line = np.column_stack(np.broadcast_arrays(1.0, r1, r2, r3, 0.0))
    lower, upper = r_bounds(line)
    loose_lower = methods.cauchy_schwarz_bounds(line)[0]
    with bench.figure(1) as ax:
        ax.plot(
            *chosen[:, 3:].T, ".", color="black", ms=2, label=f"{len(chosen)} realisations"
        )
        ax.plot(r3, upper[:, -1], color=RED, label="upper bound")
        ax.plot(r3, lower[:, -1], color=BLUE, label="lower bound, strict")
        ax.plot(r3, loose_lower[:, -1], "--", color=GREEN, label="lower, Cauchy-Schwarz")
        ax.set(xlabel="$r_3$", ylabel="$r_4$", ylim=(-1.05, 1.5))
        ax.set_title(rf"$r_1 = {r1} \pm {window}$, $r_2 = {r2} \pm {window}$", size=12)
        ax.legend(ncols=2, loc="upper center")
    return {"bounds": {"shown": len(chosen), "outside": int(np.sum(~masked_y(xi)[1]))}}


def gaussian_in_xi_and_y(bench: Workbench) -> dict[str, Any]:
    """Figure 2."""
    samples = {"xi": bench.main.xi[:, [3, 6]], "y": bench.main.y[:, [2, 5]]}
    result = {}
    with bench.figure(2, 1, 2) as axes:
        for ax, (name, sample), symbol in zip(
            axes, samples.items(), (r"\xi", "y"), strict=True
        ):
            histogram = Histogram2D(sample, (f"${symbol}_3$", f"${symbol}_6$"))
            cells = histogram.integrate(Normal.fit(sample).logpdf)
            result[name] = histogram.compare(ax, cells, "Gaussian")
    return {"delta_int_of_gaussian_3_6": result}


def r1_and_r2(bench: Workbench) -> dict[str, Any]:
    """Figure 3."""
    normal = Normal.fit(bench.main.y[:, :2])

    def logpdf(r: Array) -> Array:
        y, inside = masked_y(np.insert(r, 0, 1.0, axis=-1))
        return np.where(inside, normal.logpdf(y) + log_jacobian_of_y(y, 1.0), -np.inf)

    histogram = Histogram2D(
        bench.main.xi[:, 1:3] / bench.main.xi[:, :1], ("$r_1$", "$r_2$")
    )
    r1 = np.linspace(-0.999, 0.999, 200)
    lower, upper = r_bounds(np.column_stack(np.broadcast_arrays(1.0, r1, 0.0)))
    with bench.figure(3) as ax:
        ax.plot(r1, lower[:, 1], r1, upper[:, 1], color=BLUE)[0].set_label("bounds")
        difference = histogram.compare(ax, histogram.integrate(logpdf), "Gaussian in $y$")
        ax.set(xlim=(-1, 1), ylim=(-1.05, 1.05))
    return {"delta_int_r1_r2": difference}


def zero_lag(bench: Workbench) -> dict[str, Any]:
    """Figure 4."""
    xi0, means = bench.main.xi[:, 0], bench.main.mode_means[0]
    counts, edges = np.histogram(xi0, 100)
    shares, fine = counts / len(xi0), np.linspace(0, edges[-1], 300)
    with bench.figure(4) as ax:
        centres = bin_centres(edges)
        ax.plot(centres, shares / np.diff(edges), "k.", ms=4, label="simulation")
        ax.plot(fine, np.exp(methods.logpdf_xi(fine, means)), color=RED, label="exact")
        ax.set(xlabel=r"$\xi_0$", ylabel=r"$p(\xi_0)$")
        ax.legend()
    exact = np.diff(methods.cdf_xi(edges, means))
    return {"delta_int_xi0": methods.integrated_difference(shares, exact)}


def xi1_and_xi2(bench: Workbench) -> dict[str, Any]:
    """Figure 5."""
    histogram = Histogram2D(bench.main.xi[:, 1:3], (r"$\xi_1$", r"$\xi_2$"))
    cells = bench.quasi_gaussian(3, "constant").marginal([1, 2], histogram.edges)
    with bench.figure(5) as ax:
        return {"delta_int_xi1_xi2": histogram.compare(ax, cells, "quasi-Gaussian")}


def xi0_dependence(bench: Workbench) -> dict[str, Any]:
    """Figure 6."""
    xi0 = bench.main.xi[:, 0]
    edges = central_edges(xi0, 1e-3, 15)
    m = methods.binned_moments(xi0, bench.main.y, edges)
    std = np.sqrt(np.diagonal(m.cov, 0, 1, 2))
    std_error = np.diagonal(m.cov_error, 0, 1, 2) / (2 * std)
    with bench.figure(6, 3, 3, sharex=True) as axes:
        for column, (n, other) in zip(axes.T, ((1, 2), (2, 4), (5, 6)), strict=True):
            i, j = n - 1, other - 1
            panels = {
                rf"$\langle y_{n}\rangle$": (m.mean[:, i], m.mean_error[:, i]),
                rf"$\sigma(y_{n})$": (std[:, i], std_error[:, i]),
                f"cov$(y_{n}, y_{other})$": (m.cov[:, i, j], m.cov_error[:, i, j]),
            }
            for ax, (label, points) in zip(column, panels.items(), strict=True):
                ax.errorbar(m.xi0, *points, fmt="k.", lw=1)
                ax.set_ylabel(label)
            column[-1].set_xlabel(r"$\xi_0$")
    return {"xi0_dependence": {"xi0": m.xi0, "mean_y1": m.mean[:, 0], "std_y1": std[:, 0]}}
