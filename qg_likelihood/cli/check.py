"""The command ``check``."""

import shlex
from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np
import yaml

from qg_likelihood.calibration import most_lags
from qg_likelihood.cli.tables import write_json
from qg_likelihood.diagnostics.fit import Fit, best_fit, check_fit
from qg_likelihood.diagnostics.recalibration import MAX_DISTANCE, distances
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.errors import InputError
from qg_likelihood.files import atomic_write
from qg_likelihood.forms import FORMS
from qg_likelihood.likelihood import XiLikelihood
from qg_likelihood.plots.diagnostics import plot_fit


def check(args: Namespace) -> None:
    """Find a run's best fit, and test it against the data and the bundle."""
    run = Run(args.run, args.likelihood)
    chosen = {k: run.options[k] for k in ("form", "data", "n_lags", "y_covariance")}
    like = XiLikelihood(run.bundle, **chosen)
    if like.data is None:
        raise InputError(
            f"{run.source} is a forecast, so there is no fit to check. Set `data` to a "
            f"measured xi."
        )
    args.output.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(args.seed)
    fit = check_fit(run, like.data, best_fit(run, like, rng), rng)
    distance = distances(fit.xi[: len(fit.residuals)], run.bundle)
    fixed = FORMS[chosen["form"]].fixed_at_fiducial
    recalibrate = any(distance[name] > MAX_DISTANCE for name in fixed)

    p_value = f"p = {fit.p_value:.3g}"
    if fit.p_value * fit.simulations < 1:  # worse than every simulation
        p_value = f"p < {1 / fit.simulations:.2g}"
    verdict = "does NOT describe" if fit.p_value < 0.01 else "is consistent with"
    print(
        f"Best fit ({chosen['form']}, {run.field.n_lags} lags): {run.describe(fit.point)}"
    )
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
        print(_recalibration_advice(run, fit, args.output))

    report = {
        "likelihood": run.name,
        "form": chosen["form"],
        "n_lags": run.field.n_lags,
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
    n_lags = most_lags(run.field, fit.mode_powers)
    recipe = run.bundle.recipe.to_options() | {
        "spectrum": spectrum or {"model": "module:function"},
        "n_lags": n_lags,
    }
    if spectrum or not source.exists():  # without a spectrum, the user fills it in
        with atomic_write(source, overwrite=True) as file:
            file.write(b"# The bundle's input, with its fiducial moved to the best fit.\n")
            file.write(yaml.safe_dump(recipe, sort_keys=False).encode())
    first = "" if spectrum else f"Put your best-fit P(k) under `spectrum` in {source}. "
    fewer = f" and `n_lags: {n_lags}`" if n_lags < run.field.n_lags else ""
    command = ["qg-likelihood", "calibrate", str(source), "-o", str(bundle)]
    return (
        f"WARNING: the best fit is too far from the bundle's fiducial to trust the error "
        f"bars.\n{first}Recalibrate with\n\n    {shlex.join(command)}\n\nand set "
        f"`bundle: {bundle}`{fewer}. Or use `form: saddlepoint`, which has no fiducial."
    )
