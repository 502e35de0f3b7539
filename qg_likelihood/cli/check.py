"""The command ``check``."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread
from typing import Any

import numpy as np
from tqdm import tqdm

from qg_likelihood._support.arrays import Array
from qg_likelihood._support.text import format_table
from qg_likelihood.cli.advice import advice, proposed_range, survey_advice
from qg_likelihood.cli.output import write_json
from qg_likelihood.diagnostics.best_fit import best_fit
from qg_likelihood.diagnostics.comparison import Comparison, compare
from qg_likelihood.diagnostics.few_bins import errors_of_bins_and_map
from qg_likelihood.diagnostics.few_lags import WORTH_SAYING, note_on_few_lags
from qg_likelihood.diagnostics.goodness_of_fit import Fit, check_fit
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.fields import LagField
from qg_likelihood.forms import Form, find_form
from qg_likelihood.forms.validity import MAX_DISTANCE, Validity
from qg_likelihood.plots.fit import plot_fit

#: The Gaussian is adequate if no mean and no width moves by more than this many σ.
#: Either change alone takes under 6 points from the 68% that an interval holds.
_ADEQUATE_SHIFT, _ADEQUATE_WIDENING = 0.2, 0.1
_TICK = 1.0  # seconds between updates of the progress


def check(args: Namespace) -> int:
    """Find a run's best fit, and test it against the data, the bundle and the Gaussian."""
    run = Run(args.run, args.likelihood, may_be_fixed=True)
    data = run.likelihood().data  # which refuses whatever a chain would
    if data is None:
        raise InputError(
            f"{run.source} is a forecast, so there is no fit to check. Set `data` to a "
            f"measured xi."
        )
    args.output.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(args.seed)
    with _progress(run, "Finding the best fit"):
        peak = best_fit(run, data, rng)
    with _progress(run, "Simulating there"):
        fit = check_fit(run, data, peak, rng)
    p_value = _print_fit(run, fit)
    if note := note_on_few_lags(run, fit.point):
        print(note)
    sys.stdout.flush()  # the comparison may take minutes
    comparison = None
    if run.names:
        with _progress(run, "Comparing with the Gaussian"):
            comparison = compare(run, _both_forms(run), data, peak, rng)
    report = {
        "likelihood": run.name,
        "form": run.options["form"],
        "n_lags": run.field.size,
        "seed": args.seed,
        "best_fit": dict(zip(run.names, fit.point, strict=True)),
        "at_prior_edge": fit.at_edge,
        "chi2": fit.chi2,
        "dof": fit.dof,
        "p_value": fit.p_value,
        "simulations": fit.simulations,
    }
    sample = comparison.sample if comparison and comparison.settled else None
    validity = Validity.of(run.form.distances, fit.theory.xi, sample)
    report |= _print_validity(run, fit, validity, comparison, args.output)
    report["gaussian"] = comparison and _print_comparison(run, comparison, fit)
    with _progress(run, "Comparing with the whole map"):
        errors = None if fit.rejected else errors_of_bins_and_map(run, peak, fit)
    report["bins_lose"] = None if errors is None else _print_loss(run, errors)
    written = [args.output / f"check.{ending}" for ending in ("json", "png", "pdf")]
    write_json(written[0], report)
    title = f"{run.describe(fit.point)},   {p_value}" if run.names else p_value
    plot_fit(fit, run.field, data, run.options["form"], title, written[1:])
    print("Wrote {}, {} and {}".format(*written))
    return int(args.strict and (fit.rejected or bool(fit.at_edge) or validity.too_far))


@contextmanager
def _progress(run: Run, stage: str) -> Iterator[None]:
    """Show the time and the work of a stage, each second that it takes.

    A thread does so, since a costly form may go on for long without calling the theory.
    """
    run.done.clear()
    finished = Event()

    def show() -> None:
        style = "{desc}: {elapsed}{postfix}"
        with tqdm(
            desc=stage, bar_format=style, leave=False, delay=_TICK / 2, mininterval=0
        ) as bar:
            while not finished.wait(_TICK):
                counts = (f"{count} {work}" for work, count in run.done.copy().items())
                bar.set_postfix_str(", ".join(counts), refresh=False)
                bar.update()

    (thread := Thread(target=show, daemon=True)).start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _print_fit(run: Run, fit: Fit) -> str:
    p_value = f"p = {fit.p_value:.3g}"
    if fit.p_value * fit.simulations < 1:  # worse than every simulation
        p_value = f"p < {1 / fit.simulations:.2g}"
    verdict = "does NOT describe" if fit.rejected else "is consistent with"
    setup = f"({run.options['form']}, {run.field.size_text})"
    if run.names:
        print(f"Best fit {setup}: {run.describe(fit.point)}")
    else:
        print(f"Fixed model {setup}")
    chi2 = f"{fit.chi2:.1f}" if fit.chi2 < 1e6 else "over a million"
    print(f"chi2: {chi2} for {fit.dof} degrees of freedom")
    print(f"{p_value}, from {fit.simulations} simulations: the model {verdict} the data.")
    if fit.far_below_errors:
        print("WARNING: the data are far smaller than their own errors. Check their unit.")
    if fit.at_edge:
        names = ", ".join(fit.at_edge)
        print(f"WARNING: {names} ended at the edge of the prior; widen it.")
    return p_value


def _print_validity(
    run: Run, fit: Fit, validity: Validity, comparison: Comparison | None, folder: Path
) -> dict[str, Any]:
    """Whether the bundle holds for this fit, and how to get one that does."""
    titles = {"range": "outside the range", "last_lag": "of the last lag's x from 0"}
    for name, (value, limit, _) in validity.distances.items():
        title = titles.get(name, f"from the fiducial in {name}")
        digits = max(2, 1 - math.floor(math.log10(max(abs(limit), 1e-9))))
        line = f"Distance {title}: {value:.{digits}f} (limit {limit:.{digits}f})"
        if name in validity.shares:
            line += f"; {validity.shares[name]:.0%} of the posterior is beyond the limit"
        print(line)
    distances = run.field.distances(fit.theory.xi, run.bundle.xi_mean[run.field.positions])
    is_binned, ends = not isinstance(run.field, LagField), None
    moved = is_binned and distances["amplitude"] > MAX_DISTANCE
    if validity.too_far:
        print("WARNING: the bundle does not hold for this fit, nor do the error bars.")
    elif moved:
        factor = math.exp(distances["amplitude"])
        print(f"In the median bin, the best fit is {factor:.2g} times off the fiducial.")
    if is_binned and (validity.too_far or moved) and not fit.far_below_errors:
        print(survey_advice(run, fit.point, folder))
    elif not is_binned and validity.too_far and comparison:
        print(advice(run, fit.point, ends := proposed_range(run, comparison), folder))
    beyond = {name: min(far.value, 1e300) for name, far in validity.distances.items()}
    return {
        "distance": distances | beyond,
        "share_beyond": validity.shares,
        "recalibrate": validity.too_far or moved,
        "proposed_range": ends,
    }


def _print_loss(run: Run, errors: Array) -> dict[str, Any]:
    rows = [
        [name, f"{of_bins:.3g}", f"{of_map:.3g}", f"{of_bins / of_map:.2f}"]
        for name, (of_bins, of_map) in zip(run.names, errors.T, strict=True)
    ]
    header = ["", "error from these bins", "best from the map", "ratio"]
    print(f"What do the bins lose?\n{format_table(header, rows)}")
    if (errors[0] / errors[1]).max() > WORTH_SAYING:
        print("Finer bins, or a wider range of angles, would give smaller errors.")
    print()
    own, best = (dict(zip(run.names, row, strict=True)) for row in errors)
    return {"sd": own, "best_sd": best}


def _both_forms(run: Run) -> dict[str, Form]:
    """The Gaussian, and the run's form or else the bundle's best."""
    own = run.options["form"]
    other = run.bundle.best_form if own == "gaussian" else "gaussian"
    form = find_form(other, run.bundle)(run.bundle, run.field, run.settings)
    if own == "gaussian":
        return {own: run.form, other: form}
    return {other: form, own: run.form}


def _print_comparison(run: Run, found: Comparison, fit: Fit) -> dict[str, Any]:
    """Figures that did not settle are neither shown nor kept."""
    other, mean, width = found.forms[1], found.mean, found.width
    rows = [
        [
            name,
            *(f"{mean[form, i]:.4g} +/- {width[form, i]:.3g}" for form in (1, 0)),
            *(f"{moved[i]:+.2f} sigma" for moved in (found.shift, found.widening)),
        ]
        for i, name in enumerate(run.names)
    ]
    header = ["", other, "gaussian", "mean moves", "width moves"]
    print("\nDoes it matter?")
    if trusted := found.settled and not fit.rejected:
        print(format_table(header, rows))
    adequate = bool(
        np.abs(found.shift).max() <= _ADEQUATE_SHIFT
        and np.abs(found.widening).max() <= _ADEQUATE_WIDENING
    )
    if fit.rejected:
        print(
            "That cannot be said until the model describes the data: mend the fit first.\n"
        )
    elif not found.settled:
        print("WARNING: the posteriors did not settle. Compare two chains instead.\n")
    elif adequate:
        print("No: the Gaussian is adequate for these data.\n")
    else:
        print("Yes: the Gaussian gives a different answer for these data.\n")
    columns = {
        "mean": mean[1],
        "sd": width[1],
        "gaussian_mean": mean[0],
        "gaussian_sd": width[0],
        "mean_shift": found.shift,
        "width_shift": found.widening,
    }
    return {
        "compared_with": other,
        "settled": found.settled,
        "adequate": adequate if trusted else None,
        **{
            key: dict(zip(run.names, row, strict=True)) if found.settled else None
            for key, row in columns.items()
        },
    }
