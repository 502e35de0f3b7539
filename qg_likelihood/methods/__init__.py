"""The paper's methods, as functions that work on any sample of ξ.

A sample has one realisation in each row. ``docs/python.md`` maps the names to the
paper's sections.
"""

from qg_likelihood.maths.gamma_sums import cdf_xi, logpdf_xi
from qg_likelihood.methods.binning import binned_moments
from qg_likelihood.methods.bounds import cauchy_schwarz_bounds
from qg_likelihood.methods.box_cox import BoxCox
from qg_likelihood.methods.conditional import conditional_moments, series_moments
from qg_likelihood.methods.copula import GaussianCopula
from qg_likelihood.methods.distances import integrated_difference, kl_divergence
from qg_likelihood.methods.grid import GridPosterior
from qg_likelihood.methods.moments import kurtosis, mardia, skewness
from qg_likelihood.methods.quasi_gaussian import QuasiGaussian
from qg_likelihood.methods.simulation import (
    estimate_xi,
    lag_mode_means,
    periodic_field,
    simulate_field,
    simulate_xi,
)

__all__ = [
    "BoxCox",
    "GaussianCopula",
    "GridPosterior",
    "QuasiGaussian",
    "binned_moments",
    "cauchy_schwarz_bounds",
    "cdf_xi",
    "conditional_moments",
    "estimate_xi",
    "integrated_difference",
    "kl_divergence",
    "kurtosis",
    "lag_mode_means",
    "logpdf_xi",
    "mardia",
    "periodic_field",
    "series_moments",
    "simulate_field",
    "simulate_xi",
    "skewness",
]
