"""The figures and numbers of Wilking & Schneider (2013), as a thin layer over `methods`.

Each part is a function of the shared simulations. It draws its figure, if it has one, and
returns its entries for ``results.json``.
"""

from collections.abc import Callable
from typing import Any

from qg_likelihood.paper import alternatives, appendices, distributions, posteriors, quality
from qg_likelihood.paper.workbench import Workbench

PARTS: dict[str, Callable[[Workbench], dict[str, Any]]] = {
    "1": distributions.bounds,
    "2": distributions.gaussian_in_xi_and_y,
    "3": distributions.r1_and_r2,
    "4": distributions.zero_lag,
    "5": distributions.xi1_and_xi2,
    "6": distributions.xi0_dependence,
    "7": quality.univariate_moments,
    "8": quality.multivariate_moments,
    "9": quality.xi1,
    "10": posteriors.joint,
    "11": posteriors.marginals,
    "12": alternatives.copula,
    "13": appendices.conditional_mean,
    "14": appendices.conditional_covariance,
    "box_cox": alternatives.box_cox,
    "held_out": alternatives.held_out,
    "field": appendices.through_the_field,
}
