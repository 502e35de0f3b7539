"""Section 4: the forecast for the toy model (figures 10 and 11)."""

from functools import cache
from typing import Any

import numpy as np

from qg_likelihood.forms import FORMS
from qg_likelihood.likelihood import XiLikelihood
from qg_likelihood.methods import GridPosterior
from qg_likelihood.model import XiModel
from qg_likelihood.paper.contours import contour_levels
from qg_likelihood.paper.workbench import Workbench
from qg_likelihood.plots.style import RED

_AXES = {"A": np.linspace(0.1, 3.0, 291), "k0": np.linspace(0.5, 2.0, 301)}
_VIEW = {"A": (0.1, 2.0), "k0": (0.6, 1.6)}
_LABELS = {"A": "$A$", "k0": "$k_0$"}


@cache
def _posterior(form: str) -> GridPosterior:
    like = XiLikelihood("toy", form=form, y_covariance="constant")
    xi = XiModel(like.field).xi(A=1.0, k0=_AXES["k0"])
    return GridPosterior(_AXES, like(_AXES["A"][:, None, None] * xi))


def joint(bench: Workbench) -> dict[str, Any]:
    """Figure 10."""
    result = {}
    with bench.figure(10, 1, 2, sharey=True) as axes:
        for ax, form in zip(axes, ("gaussian", "quasi_gaussian"), strict=True):
            posterior = _posterior(form)
            density = posterior.density.T
            levels = [*contour_levels(density, (0.997, 0.954, 0.683)), density.max()]
            ax.contourf(
                *_AXES.values(), density, levels, colors=["#d6e8f3", "#8cbfdc", "#2e8bbf"]
            )
            ax.axvline(1, color="black", lw=0.8)
            ax.axhline(1, color="black", lw=0.8)
            ax.set(xlabel=_LABELS["A"], xlim=_VIEW["A"], ylim=(0.6, 2.0))
            ax.set_title(f"{FORMS[form].title}: 68.3%, 95.4%, 99.7%", size=12)
            result[form] = {
                "mean": posterior.mean,
                "std": posterior.std,
                "correlation": posterior.correlation[0, 1],
                "maximum": posterior.maximum,
            }
        axes[0].set_ylabel(_LABELS["k0"])
    return {"posteriors": result}


def marginals(bench: Workbench) -> dict[str, Any]:
    """Figure 11."""
    with bench.figure(11, 1, 2) as axes:
        for ax, (name, values) in zip(axes, _AXES.items(), strict=True):
            for form, style, colour in (
                ("gaussian", "-", "k"),
                ("quasi_gaussian", "-.", RED),
            ):
                density = _posterior(form).marginal(name)
                ax.plot(values, density, style, color=colour, label=FORMS[form].title)
            ax.axvline(1, color="0.6", lw=0.8)
            ax.set(xlabel=_LABELS[name], ylabel="posterior density", xlim=_VIEW[name])
        axes[1].legend()
    return {}
