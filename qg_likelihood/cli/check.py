"""The command ``check``."""

import shlex
from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np

from qg_likelihood._support.files import atomic_write
from qg_likelihood._support.options import format_yaml
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.calibration.exact import most_lags
from qg_likelihood.cli.output import write_json
from qg_likelihood.diagnostics.best_fit import best_fit
from qg_likelihood.diagnostics.goodness_of_fit import Fit, check_fit
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.forms import forms_for
from qg_likelihood.forms.base import MAX_DISTANCE
from qg_likelihood.plots.diagnostics import plot_fit

_NEW_MOCKS = "Simulate new mocks at the best fit, and run `calibrate --mocks` on them."


def check(args: Namespace) -> None:
    """Find a run's best fit, and test it against the data and the bundle."""
    run = Run(args.run, args.likelihood)
    like, form = run.likelihood(), run.options["form"]
    if like.data is None:
        raise InputError(
            f"{run.source} is a forecast, so there is no fit to check. Set `data` to a "
            f"measured xi."
        )
    args.output.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(args.seed)
    fit = check_fit(run, like.data, best_fit(run, like, rng), rng)
    distance = run.field.distances(fit.theory.xi, run.bundle.xi_mean[run.field.positions])
    fixed = run.form.distances(fit.theory.xi)
    recalibrate = any(value > MAX_DISTANCE for value in fixed.values())

    p_value = f"p = {fit.p_value:.3g}"
    if fit.p_value * fit.simulations < 1:  # worse than every simulation
        p_value = f"p < {1 / fit.simulations:.2g}"
    verdict = "does NOT describe" if fit.p_value < 0.01 else "is consistent with"
    print(f"Best fit ({form}, {run.field.size_text}): {run.describe(fit.point)}")
    print(f"chi2 in y: {fit.chi2:.1f} for {fit.dof} degrees of freedom")
    print(f"{p_value}, from {fit.simulations} simulations: the model {verdict} the data.")
    if fit.at_edge:
        print(
            f"WARNING: {', '.join(fit.at_edge)} ended at the edge of the prior; widen it."
        )
    for name in fixed:
        print(
            f"Distance from the fiducial in {name}: {distance[name]:.2f} "
            f"(limit {MAX_DISTANCE})"
        )
    if recalibrate:
        print("WARNING: the best fit is too far from the fiducial to trust the error bars.")
        simulated = isinstance(run.bundle.recipe, SpectrumRecipe)
        print(_recalibration_advice(run, fit, args.output) if simulated else _NEW_MOCKS)

    report = {
        "likelihood": run.name,
        "form": form,
        "n_lags": run.field.size,
        "seed": args.seed,
        "best_fit": dict(zip(run.names, fit.point, strict=True)),
        "at_prior_edge": fit.at_edge,
        "chi2": fit.chi2,
        "dof": fit.dof,
        "p_value": fit.p_value,
        "simulations": fit.simulations,
        "distance": distance,
        "recalibrate": recalibrate,
    }
    write_json(args.output / "check.json", report)
    title = f"{run.describe(fit.point)},   {p_value}"
    plot_fit(fit, run.field.separations, like.data, title, args.output / "check.png")
    print(f"Wrote {args.output / 'check.json'} and {args.output / 'check.png'}")


def _recalibration_advice(run: Run, fit: Fit, folder: Path) -> str:
    """Write a calibration input at the best fit, and say how to use it."""
    source = folder / "recalibrate.yaml"
    names = (folder / f"recalibrated_{number}.npz" for number in count(1))
    bundle = next(name for name in names if not name.exists())
    spectrum = run.spectrum_at(fit.point)
    n_lags = (
        most_lags(run.field, fit.theory.mode_powers)
        if fit.theory.has_powers
        else run.field.size
    )
    recipe = run.bundle.recipe.to_options() | {
        "spectrum": spectrum or {"model": "module:function"},
        "n_lags": n_lags,
    }
    if spectrum or not source.exists():  # without a spectrum, the user fills it in
        with atomic_write(source, overwrite=True) as file:
            comment = "The bundle's input, with its fiducial moved to the best fit."
            file.write(format_yaml(recipe, comment))
    first = "" if spectrum else f"Put your best-fit P(k) under `spectrum` in {source}. "
    fewer = f" and `n_lags: {n_lags}`" if n_lags < run.field.size else ""
    command = ["qg-likelihood", "calibrate", str(source), "-o", str(bundle)]
    other = ""
    if (form := forms_for(run.bundle).get("saddlepoint")) and run.theory.suits(form):
        other = " Or use `form: saddlepoint`, which has no fiducial."
    return (
        f"{first}Recalibrate with\n\n    {shlex.join(command)}\n\nand set "
        f"`bundle: {bundle}`{fewer}.{other}"
    )
