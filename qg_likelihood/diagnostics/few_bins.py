"""How much a map's bins lose, beside the exact likelihood of the map itself.

With μ and Σ the mean and the covariance of the bins, their Fisher matrix is

    F_ab = μ_aᵀ Σ⁻¹ μ_b,

where a subscript is a derivative. It cannot exceed that of the map, which the field gives.
"""

import numpy as np
from scipy.linalg import solve_triangular

from qg_likelihood._support.arrays import Array
from qg_likelihood.diagnostics.best_fit import Peak, prior_as_measurements, room_to_move
from qg_likelihood.diagnostics.goodness_of_fit import Fit, derivatives
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.fields.binned import AngularField


def errors_of_bins_and_map(run: Run, peak: Peak, fit: Fit) -> Array | None:
    """Each parameter's error from the bins (first row), and from the map.

    Both allow for the other parameters and for the priors. None if there is no map, or the
    theory gives no spectrum.
    """
    field, powers = run.field, fit.theory.mode_powers
    if not (isinstance(field, AngularField) and field.has_mask and run.names):
        return None
    if not fit.theory.has_powers:
        return None
    limits = room_to_move(run, peak.point)
    slopes = derivatives(run, peak, limits, lambda theories: theories.mode_powers)
    if np.isnan(slopes).any() or (of_map := field.best_information(powers, slopes)) is None:
        return None
    tangents = field.expected_xi(slopes) - field.expected_xi(0 * powers)  # less the noise
    root = np.linalg.cholesky(field.covariance(powers))
    whitened = solve_triangular(root, tangents.T, lower=True)
    # A flat prior's width keeps finite the error of what the data do not constrain.
    widths = np.ptp(run.bounds(), axis=0)
    rows = prior_as_measurements(run, peak.point, widths / 100)[0] * 100 / widths
    of_prior = rows.T @ rows + np.diag(widths**-2.0)
    both = np.array([whitened.T @ whitened, of_map]) + of_prior
    return np.sqrt(np.diagonal(np.linalg.inv(both), 0, 1, 2))
