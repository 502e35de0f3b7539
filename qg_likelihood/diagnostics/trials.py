"""Truths drawn from a run's prior, and one simulated measurement for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.theory import Theories
from qg_likelihood.errors import InputError, logger
from qg_likelihood.fields.base import ExactLikelihood
from qg_likelihood.forms.tilted import TiltedForm

#: A prior that has not given its draws after so many tries at each is nearly all rejected.
_MOST_BATCHES = 1000

NO_SIMULATOR = (
    "the bundle's field cannot simulate the theory's xi. Give the theory a method "
    "simulate_xi(self, field, rng) that returns one simulated xi at its current "
    "parameters; or a get_mode_powers(field) that agrees with its get_xi."
)
_GUESSED_SPECTRA = (
    "The theory gives only xi, so the trials are simulated from spectra that are guessed "
    "from it. That can flatter a form that guesses too. For a full test, give the theory "
    "get_mode_powers(field) or simulate_xi(field, rng)."
)


@dataclass(frozen=True)
class Trials:
    """A row for each trial. `exact` is the likelihood of the modes behind each ξ."""

    truths: Array
    log_prior: Array
    theories: Theories
    xi: Array
    exact: ExactLikelihood | None

    @classmethod
    def draw(cls, run: Run, count: int, rng: np.random.Generator) -> Self:
        """Draw `count` trials, refusing a prior that cannot be simulated."""
        size = count * run.bundle.mode_powers.size  # several arrays of this size are kept
        limits.check(
            size, limits.VALUES // 2, "trials times wavenumbers", "Lower --trials."
        )
        truths, log_prior, theories = draw_from_prior(run, count, rng)

        def require(good: Flags, problem: str) -> None:
            if not good.all():
                raise InputError(
                    f"{run.source}: {np.sum(~good)} of {count} truths cannot be simulated, "
                    f"such as {run.describe(truths[np.argmin(good)])}, where {problem}. "
                    f"Leaving them out would bias the test; narrow the prior or use fewer "
                    f"{run.field.entries}."
                )

        xi: Array | None
        powers, exact = theories.mode_powers, None
        if theories.has_powers:
            usable = run.field.spectral().usable(powers)
            require(usable, "the spectrum is negative, zero or not finite")
        steep = "the spectrum is too steep, or xi is otherwise out of bounds"
        require(run.field.possible(theories.xi), steep)
        if run.theory.has_simulator:
            xi = run.simulate_by_theory(truths, rng)
        elif theories.has_powers:
            xi, exact = run.bundle.simulate_trials(run.field, powers, rng)
        elif (guessed := run.bundle.likely_powers(run.field, theories.xi)) is not None:
            xi = run.bundle.simulate_trials(run.field, guessed, rng)[0]
            xi += theories.xi - run.field.spectral().expected_xi(guessed)
        elif (xi := _from_tilted_modes(run, theories.xi, rng)) is None:
            raise InputError(
                f"{run.source}: a coverage test simulates a measurement at each truth, and "
                f"{NO_SIMULATOR}"
            )
        if not (run.theory.has_simulator or theories.has_powers) and run.team.is_root:
            logger.warning(_GUESSED_SPECTRA)
        require(run.field.possible(xi), steep)
        exact = None if run.theory.recovered_powers else exact
        return cls(truths, log_prior, theories, xi, exact)


def _from_tilted_modes(run: Run, means: Array, rng: np.random.Generator) -> Array | None:
    """A measurement of modes that have each mean ξ, if a tilt can find such modes."""
    try:
        TiltedForm.require(run.bundle)
        form = TiltedForm(run.bundle, run.field, run.settings)
        return np.vstack([form.draw(mean, 1, rng) for mean in means])
    except InputError:
        return None


def draw_from_prior(
    run: Run,
    count: int,
    rng: np.random.Generator,
    spread: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array, Theories]:
    """Points, their log-prior and their theories.

    They are drawn from the one-dimensional priors, then accepted by the external ones.
    `spread` may move the uniform numbers behind them.
    """
    batches, highest = [], -np.inf
    for _ in range(_MOST_BATCHES):
        points = run.from_unit_cube(spread(rng.random((max(count, 256), len(run.names)))))
        log_prior, log_external, theories = run.evaluate(points, with_powers=True)
        # A point is accepted with the probability prior / its maximum.
        headroom = log_external + rng.exponential(size=len(points))
        highest = max(highest, log_external.max())
        columns = headroom, points, log_prior, theories.xi, theories.mode_powers
        batches.append([column[log_external > -np.inf] for column in columns])
        headroom, points, log_prior, xi, powers = (
            np.concatenate(column) for column in zip(*batches, strict=True)
        )
        accepted = np.flatnonzero(headroom > highest)[:count]
        if len(accepted) == count:
            return points[accepted], log_prior[accepted], Theories(xi, powers)[accepted]
    raise InputError(
        f"{run.source}: the external priors or the theory reject over 99.9% of the "
        f"parameters' own priors. Narrow those to the region that is allowed."
    )
