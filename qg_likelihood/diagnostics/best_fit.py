"""The maximum of a run's posterior."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from qg_likelihood._support.arrays import Array
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.likelihood import XiLikelihood
from qg_likelihood.maths.gamma_draws import cell_centres


def best_fit(run: Run, like: XiLikelihood, rng: np.random.Generator) -> Array:
    """The maximum of the posterior: the best of a scan of the prior, polished.

    The search is in each prior's cumulative probability, which has no units.
    """

    def minus_log_posterior(unit_points: Array) -> Array:
        log_prior, _, theories = run.evaluate(
            run.from_unit_cube(np.atleast_2d(unit_points))
        )
        vectors = theories.for_form(run.form)
        vectors = vectors[0] if len(vectors) == 1 else vectors  # one is faster alone
        return -(log_prior + like(**{like.needs: vectors}))

    scan = cell_centres(qmc.Sobol(len(run.names), rng=rng).random(256))
    values = minus_log_posterior(scan)
    if not np.isfinite(values).any():
        raise InputError(
            f"{run.source}: the posterior is zero at all {len(scan)} points tried. Check "
            f"the theory, and narrow the prior."
        )
    unit, best = scan[np.argmin(values)], values.min()
    for _ in range(20):  # each new start reopens a simplex that may have collapsed
        steps = np.diag(np.where(unit < 0.5, 0.05, -0.05))
        found = minimize(
            lambda x: minus_log_posterior(x)[0],
            unit,
            method="Nelder-Mead",
            bounds=[(1e-15, 1 - 1e-15)] * len(unit),
            options={"initial_simplex": [unit, *(unit + steps)], "xatol": 1, "fatol": 1e-5},
        )
        unit, best, gain = found.x, found.fun, best - found.fun
        if gain < 1e-2:
            break
    return run.from_unit_cube(unit[None])[0]
