"""Truths drawn from a run's prior, and one simulated measurement for each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qg_likelihood import limits
from qg_likelihood.arrays import Array
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.forms.base import usable_powers
from qg_likelihood.transform import masked_y


@dataclass(frozen=True)
class Trials:
    """A row for each trial. `theories` are the vectors of `RunTheory`.

    `drawn_powers` are those of the modes that made each ξ, if the field has modes and the
    theory gave their means.
    """

    truths: Array
    log_prior: Array
    theories: Array
    xi: Array
    drawn_powers: Array | None

    @classmethod
    def draw(cls, run: Run, count: int, rng: np.random.Generator) -> Self:
        """Draw `count` trials, refusing a prior that cannot be simulated."""
        if not run.theory.can_simulate:
            raise InputError(
                f"{run.source}: a coverage test simulates a measurement at each truth, and "
                f"the theory's mean xi is not enough for that with this bundle. Give the "
                f"theory a method simulate_xi(self, field, rng) that returns one simulated "
                f"xi at its current parameters."
            )
        size = count * run.bundle.mode_powers.size  # several arrays of this size are kept
        limits.check(
            size, limits.VALUES // 2, "trials times wavenumbers", "Lower --trials."
        )
        truths, log_prior, theories = _draw_truths(run, count, rng)
        physical, modes, drawn = np.ones(count, dtype=bool), run.field.modes, None
        if run.theory.has_powers:
            physical = usable_powers(theories, run.field.independent_lags)
            theories = np.where(physical[:, None], theories, 0.0)
        if modes and run.theory.has_powers and not run.theory.has_simulator:
            drawn = modes.draw(theories, rng)
            xi = run.field.expected_xi(drawn)
        else:
            xi = run.simulate(truths, theories, rng)
        inside = physical & masked_y(xi)[1] & masked_y(run.theory.xi(theories))[1]
        if not inside.all():
            first = np.argmin(inside)
            problem = "the spectrum is too steep, or xi is otherwise out of bounds"
            if not physical[first]:
                problem = "the spectrum is negative, zero or not finite"
            raise InputError(
                f"{run.source}: {np.sum(~inside)} of {count} truths cannot be simulated, "
                f"such as {run.describe(truths[first])}, where {problem}. Leaving them out "
                f"would bias the test; narrow the prior or lower n_lags."
            )
        # Powers that were recovered from ξ are too noisy for faint modes.
        return cls(
            truths, log_prior, theories, xi, None if run.theory.recovers_powers else drawn
        )


def _draw_truths(
    run: Run, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw from the one-dimensional priors, then accept by the external ones."""
    batches = []
    for _ in range(1000):
        points = run.from_unit_cube(rng.random((max(count, 256), len(run.names))))
        log_prior, log_external, theories = run.evaluate(points)
        allowed = log_external > -np.inf
        headroom = log_external + rng.exponential(size=len(points))
        columns = points, log_prior, theories, log_external, headroom
        batches.append([column[allowed] for column in columns])
        points, log_prior, theories, log_external, headroom = (
            np.concatenate(column) for column in zip(*batches, strict=True)
        )
        accepted = np.flatnonzero(headroom > log_external.max(initial=-np.inf))[:count]
        if len(accepted) == count:
            return points[accepted], log_prior[accepted], theories[accepted]
    raise InputError(
        f"{run.source}: the external priors or the theory reject over 99.9% of the "
        f"parameters' own priors. Narrow those to the region that is allowed."
    )
