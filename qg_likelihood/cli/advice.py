"""What ``check`` tells a user whose best fit is where the form cannot be trusted."""

from itertools import count, islice, product
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.arrays import Array, Flags
from qg_likelihood._support.files import write_all
from qg_likelihood._support.options import format_yaml
from qg_likelihood._support.text import shell
from qg_likelihood.bundle import SurveyBundle
from qg_likelihood.bundle.recipe import SpectrumRecipe
from qg_likelihood.calibration.exact import most_lags
from qg_likelihood.diagnostics.comparison import Comparison
from qg_likelihood.diagnostics.run import Run
from qg_likelihood.forms import forms_for
from qg_likelihood.forms.quasi_gaussian import at_fiducial

#: A proposed range spans so many σ on either side, which holds a skewed posterior's tail.
_SIGMAS = 5
#: So many corners of a range are tried at most, which is all of them in 8 parameters.
_CORNERS = 256


def proposed_range(run: Run, comparison: Comparison) -> dict[str, list[float]]:
    """For each parameter, an interval about the posterior mean, within its prior.

    A parameter that must be positive, by its prior or for the theory, stays well away
    from zero.
    """
    if not comparison.settled:
        return dict(zip(run.names, run.bounds().T.tolist(), strict=True))
    mean, span = comparison.mean[1], _SIGMAS * comparison.width[1]
    low, high = run.bounds()
    positive = (low >= 0) | ((mean > 0) & ~_allows(run, mean, np.maximum(mean - span, low)))
    factor = np.exp(-span / np.abs(mean).clip(1e-300))
    lower = np.where(positive, mean * factor, mean - span)
    ends = np.column_stack([np.maximum(lower, low), np.minimum(mean + span, high)])
    return {
        name: [float(f"{end:.{_digits(pair)}g}") for end in pair]
        for name, pair in zip(run.names, ends, strict=True)
    }


def _allows(run: Run, point: Array, values: Array) -> Flags:
    """Whether the theory is possible, with each parameter in turn moved to its value."""
    log_prior, _, theories = run.evaluate(point + np.diag(values - point))
    return (log_prior > -np.inf) & run.field.possible(theories.xi)


def _digits(ends: Array) -> int:
    """So many significant digits give an interval's length to about 1%."""
    return 3 + int(np.log10(np.abs(ends).max() / max(np.ptp(ends), 1e-12) + 1))


def survey_advice(run: Run, point: Array, folder: Path) -> str:
    """How to move a binned field's fiducial to the best fit, and what that would change."""
    assert isinstance(run.bundle, SurveyBundle)
    bundle, values = _new_bundle(folder), run.describe(point, digits=6).split()
    words = ["calibrate", run.options["bundle"], "--at", run.source, *run.choice]
    if run.names:
        words += ["--params", *values]
    lines = [
        f"To calibrate again at the best fit, run\n\n    "
        f"{shell('qg-likelihood', *words, '-o', bundle)}\n\nand set `bundle: {bundle}`."
    ]
    if covariance := run.bundle.recipe.covariance:
        lines.append(
            f"The fiducial must be the spectrum that {covariance} was computed for. If it "
            f"already is, keep it, or compute that covariance anew as well."
        )
    elif run.options["form"] != "gaussian":
        lines.append(
            "This form does not need that. It only makes the Gaussian a fair rival."
        )
    if run.options["form"] == "gaussian":
        lines.append(f"Or use `form: {run.bundle.best_form}`, which follows the theory.")
    return "\n".join(lines)


def _new_bundle(folder: Path) -> Path:
    names = (folder / f"recalibrated_{number}.npz" for number in count(1))
    return next(name for name in names if not name.exists())


def advice(run: Run, point: Array, ends: dict[str, list[float]], folder: Path) -> str:
    """How to get a range that holds. It may write a calibration input into `folder`."""
    best = run.bundle.best_form
    intervals = ", ".join(f"{name} {pair}" for name, pair in ends.items())
    proposal = f"This range holds the posterior: {intervals}"
    bundle = _new_bundle(folder)
    settings = [f"`bundle: {bundle}`"]
    if run.options["form"] != best:
        settings.append(f"`form: {best}`")
    spans = (f"{name}={low}:{high}" for name, (low, high) in ends.items())
    over = ["--over", run.source, "--range", *spans, *run.choice]
    if isinstance(recipe := at_fiducial(run.bundle).recipe, SpectrumRecipe):
        n_lags = _most_lags(run, ends)
        block = recipe.to_options() | {"n_lags": n_lags}
        if n_lags < run.field.size:
            settings.append(f"`n_lags: {n_lags}`")
        if spectrum := _plain_spectrum(run, point, ends):
            over = []
            block |= {"spectrum": spectrum, "range": ends}
        arguments = [str(_write_input(block, recipe, folder)), *over]
    elif run.theory.has_simulator:
        arguments = over
    else:
        return (
            f"{proposal}. Simulate mocks across it, and calibrate them with "
            f"`calibrate --mocks FILE --theory FILE`."
        )
    command = shell("qg-likelihood", "calibrate", *arguments, "-o", bundle)
    other = ""
    if run.options["form"] != "tilted" and _tilted_holds(run, point):
        other = " Or use `form: tilted`, which needs no new bundle."
    return (
        f"{proposal}.\nRecalibrate with\n\n    {command}\n\n"
        f"and set {' and '.join(settings)}.{other}"
    )


def _tilted_holds(run: Run, point: Array) -> bool:
    if (kind := forms_for(run.bundle).get("tilted")) is None:
        return False
    form, xi = kind(run.bundle, run.field, run.settings), run.evaluate(point[None])[2].xi[0]
    return not any(distance.too_far for distance in form.distances(xi).values())


def _plain_spectrum(
    run: Run, point: Array, ends: dict[str, list[float]]
) -> dict[str, Any] | None:
    """The ``spectrum`` block at a point, if a ``range`` of its own parameters will do."""
    here = run.spectrum_at(point)
    if not here or not isinstance(here["model"], str) or not here.keys() > ends.keys():
        return None
    # At some other point, each sampled parameter must still be the spectrum's own.
    moved = point + (np.mean(list(ends.values()), axis=1) - point) / 8
    moved += 1e-6 * (run.bounds().mean(axis=0) - point)
    expected = here | dict(zip(run.names, moved, strict=True))
    elsewhere = any(block.get("python_path") for block in run.info["theory"].values())
    return here if run.spectrum_at(moved) == expected and not elsewhere else None


def _most_lags(run: Run, ends: dict[str, list[float]]) -> int:
    """How many lags the steepest corner of the range allows."""
    pairs = np.array(list(ends.values())).clip(*run.bounds()[:, :, None])
    corners = np.array(list(islice(product(*pairs), _CORNERS)))
    powers = run.evaluate(corners, with_powers=True)[2].mode_powers
    if not powers.size:
        return run.field.size
    usable = powers[run.field.spectral().usable(powers)]
    return min((most_lags(run.field, row) for row in usable), default=run.field.size)


def _write_input(block: dict[str, Any], recipe: SpectrumRecipe, folder: Path) -> Path:
    path = folder / "recalibrate.yaml"
    block["field"], beside = recipe.field.to_files(path.stem)
    content = {folder / name: data for name, data in beside.items()}
    comment = "The bundle's input, for a range around the best fit."
    write_all(content | {path: format_yaml(block, comment)}, overwrite=True)
    return path
