"""How often each form's credible regions hold the truth, for truths from the prior.

Each *trial* draws a truth from the prior, and simulates a measurement of it. If a form is
the true likelihood, a region with a share p of its posterior holds the truth in a share p
of the trials. That share is the form's coverage.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc
from tqdm import tqdm

from qg_likelihood._support.arrays import Array, Flags, Indices
from qg_likelihood.bundle import RangeBundle
from qg_likelihood.diagnostics.emulator import interpolated_trials
from qg_likelihood.diagnostics.posteriors import Posteriors
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.diagnostics.theory import Theories
from qg_likelihood.diagnostics.trials import Trials
from qg_likelihood.errors import InputError
from qg_likelihood.forms import FORMS, Form, find_form
from qg_likelihood.forms.y_density import Y_COVARIANCES
from qg_likelihood.maths.gamma_draws import cell_centres

LEVELS = {"68": math.erf(1 / math.sqrt(2)), "95": math.erf(2 / math.sqrt(2))}
#: A label for each form and each ``y_covariance`` that matters to it.
VARIANTS = {
    f"{name}_{y_covariance}".rstrip("_"): (name, y_covariance)
    for name in FORMS
    for y_covariance in (Y_COVARIANCES if name == "quasi_gaussian" else ("",))
}
EXACT = "exact"  # the likelihood of the modes themselves, which no form can beat
#: A trial stops at so many effective points, which give its level to within 0.03 ...
ENOUGH_POINTS = 300
#: ... but not before it has seen so many points, lest it miss a narrow peak.
FEWEST_POINTS = 2048
#: From so many points on, a form may stop before its last trials do.
MANY_POINTS = 2**14
#: Below so many effective points a level may be off by 0.1, and a trial is too coarse ...
COARSE_POINTS = 30
#: ... and so is a form with more such trials than lie outside its 95% regions.
COARSE_SHARE = 0.05
#: A table of log L has at most so many trials and points, which is 32 MB.
_TRIALS_AT_ONCE, _POINTS_AT_ONCE = 4096, 1024


@dataclass(frozen=True)
class _Candidate:
    """A likelihood under test. `log_l` has a row for each trial, and a column a theory."""

    log_l: Callable[[Indices, Theories], Array]
    batch_size: int
    costly: bool = False
    #: What stands in for a costly `log_l`. It takes the points, and not their theories.
    interpolated: Callable[[Indices, Array], Array] | None = None

    def at_truths(self, theories: Theories, trials: range) -> Array:
        """Each trial's log-likelihood at its own truth."""
        few = 1 if self.costly else min(8, self.batch_size)
        blocks = np.array_split(np.array(trials, np.intp), 1 + len(trials) // few)
        parts = [self.log_l(b, theories[b]).diagonal() for b in blocks if len(b)]
        return np.concatenate([np.empty(0), *parts])


def labels_of(forms: Sequence[str], run: Run) -> list[str]:
    """The `VARIANTS` of these forms that differ for the run's bundle."""
    ignored = "constant" if isinstance(run.bundle, RangeBundle) else None
    return [
        label
        for label, (name, y_covariance) in VARIANTS.items()
        if name in forms and y_covariance != ignored
    ]


def measure_coverage(
    run: Run,
    labels: Sequence[str],
    *,
    trials: int,
    seed: int,
    max_points: int,
    progress: bool = False,
) -> dict[str, Posteriors]:
    """Estimate each trial's posterior under each of the `VARIANTS` named.

    All trials share one Sobol' sequence through the prior, so the theory is computed
    once for each point. A trial keeps taking points until its posterior is resolved.
    """
    trial_rng, point_rng = np.random.default_rng(seed).spawn(2)
    drawn = Trials.draw(run, trials, trial_rng)
    candidates = _candidates(run, labels, drawn)
    progress_bar = partial(tqdm, disable=not (progress and run.team.is_root))
    results, mine = {}, run.team.share(trials)
    for label, candidate in candidates.items():
        at_truth = run.team.join(candidate.at_truths(drawn.theories, mine))
        results[label] = Posteriors(drawn.truths, at_truth + drawn.log_prior)
        if candidate.costly:
            with progress_bar(desc=f"Tabulating {label}", unit=" points") as bar:
                found = interpolated_trials(
                    run, candidate.log_l, drawn, at_truth, max_points // 2, bar.update
                )
            candidates[label] = replace(candidate, interpolated=found)

    sobol = qmc.Sobol(len(run.names), rng=point_rng)
    width = max(run.field.size, run.theory.n_powers)
    size = 2 ** int(math.log2(min(_POINTS_AT_ONCE, max_points, 2**26 // width)))
    pending = {label: np.arange(trials) for label in candidates}
    with progress_bar(total=trials * len(candidates), desc="Posteriors") as bar:
        while sobol.num_generated < max_points and any(map(len, pending.values())):
            points = run.from_unit_cube(cell_centres(sobol.random(size)))
            evaluated = run.evaluate(points, with_powers=drawn.theories.has_powers)
            for label, waiting in pending.items():
                own = waiting[run.team.share(len(waiting))]
                if len(own):
                    _add_points(results[label], candidates[label], own, points, *evaluated)
                results[label].exchange(run.team, own)
                pending[label] = _unresolved(results[label], waiting, sobol.num_generated)
                bar.update(len(waiting) - len(pending[label]))
            bar.set_postfix(points=sobol.num_generated)
        bar.update(sum(map(len, pending.values())))
    if any((result.effective_points == 0).any() for result in results.values()):
        raise InputError(
            f"{run.source}: none of {max_points} points of the prior is possible. Narrow "
            f"the prior, or raise --max-points."
        )
    return results


def _unresolved(result: Posteriors, waiting: np.ndarray, seen: int) -> np.ndarray:
    """Which of the waiting trials need more than the `seen` points."""
    if seen < FEWEST_POINTS:
        return waiting
    points = result.effective_points
    waiting = waiting[points[waiting] < ENOUGH_POINTS]
    # A bad form presses some posteriors into a corner of the prior. Resolving the last of
    # those would take most of the time, and hardly move the figures.
    mostly_done = len(waiting) < len(points) / 2
    if seen >= MANY_POINTS and mostly_done and not _too_coarse(result):
        return waiting[:0]
    return waiting


def _coarse_trials(result: Posteriors) -> int:
    return int(np.sum(result.effective_points < COARSE_POINTS))


def _too_coarse(result: Posteriors) -> bool:
    return _coarse_trials(result) > COARSE_SHARE * len(result.effective_points)


def summarise(results: dict[str, Posteriors], names: Sequence[str]) -> dict[str, Any]:
    """The figures for each form, as they appear in ``coverage.json``."""
    summary = {}
    for label, result in results.items():
        entry: dict[str, Any] = {}
        for key, level in LEVELS.items():
            entry[f"coverage_{key}"] = _rate(result.level < level)
            own = map(_rate, level > result.own_levels.T)
            entry[f"interval_{key}"] = dict(zip(names, own, strict=True))
        entry["bias"] = dict(zip(names, map(_mean, result.error.T), strict=True))
        entry["posterior_sd"] = dict(zip(names, map(_mean, result.width.T), strict=True))
        entry["log_posterior"] = _mean(result.log_density)
        if EXACT in results:
            entry["loss"] = _mean(results[EXACT].log_density - result.log_density)
        entry["coarse_trials"] = _coarse_trials(result)
        entry["too_coarse"] = _too_coarse(result)
        summary[label] = entry
    return summary


def _rate(hits: Flags) -> dict[str, float]:
    """The share p of N trials, with its binomial error √(p (1 - p) / N)."""
    rate = float(hits.mean())
    return {"value": rate, "error": math.sqrt(rate * (1 - rate) / len(hits))}


def _mean(values: Array) -> dict[str, float]:
    error = values.std(ddof=1) / math.sqrt(len(values))
    return {"value": float(values.mean()), "error": float(error)}


def _candidates(run: Run, labels: Sequence[str], drawn: Trials) -> dict[str, _Candidate]:
    candidates = {}
    for label in labels:
        name, y_covariance = VARIANTS[label]
        settings = replace(run.settings, y_covariance=y_covariance or "conditional")
        form = find_form(name, run.bundle)(run.bundle, run.field, settings)
        candidates[label] = _from_form(form, drawn.xi)
    if exact := drawn.exact:
        candidates[EXACT] = _Candidate(
            lambda trials, theories: exact(theories.mode_powers)(trials), _POINTS_AT_ONCE
        )
    return candidates


def _from_form(form: Form, data: Array) -> _Candidate:
    def log_l(trials: Indices, theories: Theories) -> Array:
        return form.given(data[trials], normalised=False)(theories.for_form(form))

    return _Candidate(log_l, form.batch_size(), form.costly)


def _add_points(
    result: Posteriors,
    candidate: _Candidate,
    trials: Indices,
    points: Array,
    log_prior: Array,
    log_external: Array,
    theories: Theories,
) -> None:
    """Feed the points to these trials, in pieces small enough for memory."""
    for start in range(0, len(points), candidate.batch_size):
        part = slice(start, start + candidate.batch_size)
        for some in np.array_split(trials, math.ceil(len(trials) / _TRIALS_AT_ONCE)):
            if candidate.interpolated:
                values = candidate.interpolated(some, points[part])
            else:
                values = candidate.log_l(some, theories[part])
            result.add(some, points[part], values, log_prior[part], log_external[part])
